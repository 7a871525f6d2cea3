//! Saying what a command is about to do, and asking.

use std::io::{IsTerminal, Write, stderr, stdin};

use super::output;
use crate::error::{Error, Result};

#[derive(clap::Args)]
pub struct Consent {
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
}

impl Consent {
    /// Uses standard error, which leaves standard output to the result.
    pub fn ask(&self, plan: &[String]) -> Result<()> {
        plan.iter().for_each(|line| output::note(line));
        if self.yes {
            return Ok(());
        }
        if !stdin().is_terminal() {
            let message = "nothing was changed: there is no terminal to ask on";
            return Err(Error::config(message, "pass --yes to go ahead"));
        }
        let _ = write!(stderr(), "Go ahead? [y/N] ");
        let mut answer = String::new();
        let _ = tokio::task::block_in_place(|| stdin().read_line(&mut answer));
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(Error::outage("nothing was changed")),
        }
    }
}
