//! `pg-tide manual`: a page for the command and for each subcommand.

use std::{fs, path::PathBuf};

use crate::error::{Error, Result};

#[derive(clap::Args)]
pub struct Args {
    /// Where the pages go
    folder: PathBuf,
}

pub fn run(command: clap::Command, Args { folder }: Args) -> Result<()> {
    fs::create_dir_all(&folder)
        .and_then(|()| clap_mangen::generate_to(command, &folder))
        .map_err(|error| {
            let problem = format!("cannot write to {}: {error}", folder.display());
            Error::config(problem, "name a folder that you may write to")
        })
}
