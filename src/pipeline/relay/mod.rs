//! The daemon: keeps a session with the database, and runs its share of the work within it.

mod fleet;
mod maintenance;
mod ownership;
mod refresh;
mod schedule;
mod sequencing;
mod session;

use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{Backoff, Context};
use crate::{
    error::{Error, Fault, Result},
    observe::Board,
    text::printable,
};

/// The database is the one peer that nothing works without, and asking it again is cheap.
const LONGEST_RECONNECT: Duration = Duration::from_secs(2);

pub struct Relay {
    pub context: Context,
    pub board: Board,
    /// How long pipelines get to finish what is in flight once `stop` is cancelled.
    pub drain_timeout: Duration,
    pub stop: CancellationToken,
}

impl Relay {
    /// Runs until stopped. A wrong set-up ends it only if it has never been ready: after that
    /// someone changed something under a working relay, and will change it back.
    pub async fn run(&self) -> Result<()> {
        let mut fleet = fleet::Fleet::new(self.context.clone(), self.board.clone());
        let mut trouble = Trouble::new("the database");
        loop {
            let Err(error) = session::run(self, &mut fleet, &mut trouble).await else {
                return Ok(());
            };
            fleet.abandon_session();
            self.board.set_unready(Some(error.message().to_owned()));
            let wait = tokio::time::sleep(trouble.met(error)?);
            if self.stop.run_until_cancelled(wait).await.is_none() {
                fleet.drain(self.drain_timeout).await;
                return Ok(());
            }
        }
    }
}

/// Names this process in status output.
pub fn identity() -> String {
    let host = nix::unistd::gethostname().unwrap_or_default();
    let host = host.to_string_lossy().replace(|c: char| !c.is_ascii(), "?");
    format!("{host}:{}", std::process::id())
}

/// Retries something that the relay depends on, and says each thing that goes wrong once.
struct Trouble {
    subject: &'static str,
    backoff: Backoff,
    last: Option<String>,
    has_worked: bool,
}

impl Trouble {
    fn new(subject: &'static str) -> Self {
        Self {
            subject,
            backoff: Backoff::up_to(LONGEST_RECONNECT),
            last: None,
            has_worked: false,
        }
    }

    /// Returns how long to wait, or the error if there is no point in trying again.
    fn met(&mut self, error: Error) -> Result<Duration> {
        if error.fault() == Fault::Config && !self.has_worked {
            return Err(error);
        }
        let text = printable(&error.to_string()).into_owned();
        if self.last.as_ref() != Some(&text) {
            warn!("waiting for {}: {text}", self.subject);
            self.last = Some(text);
        }
        Ok(self.backoff.delay(&error))
    }

    fn is_over(&mut self) {
        if self.last.is_some() {
            info!("{} is back", self.subject);
            self.forget();
        }
        self.has_worked = true;
    }

    fn forget(&mut self) {
        self.last = None;
        self.backoff.reset();
    }
}
