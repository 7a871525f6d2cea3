use super::Global;
use crate::error::{Error, Result};

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_global: &Global, _args: Args) -> Result<()> {
    Err(Error::config(
        "this build has no demo",
        "run `pg-tide init`",
    ))
}
