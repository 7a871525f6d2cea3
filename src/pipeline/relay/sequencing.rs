//! The work of the one relay that holds the sequencer's lock.

use std::{future::pending, pin::pin, time::Duration};

use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tracing::{info, warn};

use super::{Relay, Trouble, identity, maintenance};
use crate::{
    error::{Error, Result},
    ledger::{
        Source, Store, audit,
        from_table::stand_in,
        from_wal::follow,
        sequencer::Start,
        slot::{self, Claim, Failure, Found},
    },
    message::Lsn,
    observe::Board,
    pg::Target,
    pipeline::{Context, Link},
    text::printable,
    wal::Stream,
};

/// How long the server may be silent at first. It doubles while it runs out at the same place,
/// because a server that is decoding a huge transaction is silent too, and would never finish.
const PATIENCE: Duration = Duration::from_secs(10);
/// A wait this long between attempts is spent without the lock, so that another relay can take it.
const STAND_ASIDE: Duration = Duration::from_millis(800);
/// A slot that cannot be streamed for this long is given up, though that costs the commit order of
/// what waits in it. Another relay has had its turn by then.
const GRACE: Duration = Duration::from_secs(3);
/// A repair that is over sooner is part of starting. `survey.sql` has this for the other relays.
const READY_STANDING_IN: Duration = Duration::from_secs(2);
const STOP_DEADLINE: Duration = Duration::from_secs(5);

pub struct Sequencing {
    task: AbortOnDropHandle<Result<()>>,
    stop: CancellationToken,
    unready: watch::Receiver<Option<String>>,
    board: Board,
}

impl Sequencing {
    /// The link's control connection must hold the lock.
    pub fn start(relay: &Relay, link: &Link, has_worked: bool) -> Self {
        let (unready, watched) = watch::channel(Some("taking over the slot".to_owned()));
        let stop = CancellationToken::new();
        let mut worker = Worker {
            context: relay.context.clone(),
            link: link.clone(),
            stop: stop.clone(),
            unready,
            trouble: Trouble::new("the slot"),
            patience: PATIENCE,
            silent_at: None,
            failing_since: None,
        };
        worker.trouble.has_worked = has_worked;
        relay.board.set_sequencer(true);
        Self {
            task: AbortOnDropHandle::new(tokio::spawn(worker.run())),
            stop,
            unready: watched,
            board: relay.board.clone(),
        }
    }

    /// Why it is not sequencing, if it is not.
    pub fn unready(&self) -> Option<String> {
        self.unready.borrow().clone()
    }

    pub fn has_ended(&self) -> bool {
        self.task.is_finished()
    }

    /// `Ok` if it has handed the lock to another relay.
    pub async fn outcome(mut self) -> Result<()> {
        let panicked = |_| Err(Error::outage("the sequencer ended unexpectedly"));
        (&mut self.task).await.unwrap_or_else(panicked)
    }

    pub async fn stop(mut self) {
        self.stop.cancel();
        let _ = timeout(STOP_DEADLINE, &mut self.task).await;
    }
}

impl Drop for Sequencing {
    fn drop(&mut self) {
        self.board.set_sequencer(false);
    }
}

struct Worker {
    context: Context,
    link: Link,
    stop: CancellationToken,
    unready: watch::Sender<Option<String>>,
    trouble: Trouble,
    patience: Duration,
    /// How far the last stream had come, if it ended in silence.
    silent_at: Option<Lsn>,
    failing_since: Option<Instant>,
}

impl Worker {
    async fn run(mut self) -> Result<()> {
        while let Err(error) = self.sequence().await {
            self.unready.send_replace(Some(error.message().to_owned()));
            let delay = self.trouble.met(error)?;
            // The fault may be this relay's alone, such as its role's or its version's.
            let stands_aside = delay >= STAND_ASIDE;
            if stands_aside {
                slot::unlock(&self.link.control).await?;
            }
            if self.stop.run_until_cancelled(sleep(delay)).await.is_none()
                || (stands_aside && !slot::try_lock(&self.link.control).await?)
            {
                break;
            }
        }
        Ok(())
    }

    async fn sequence(&mut self) -> Result<()> {
        let (stop, control) = (self.stop.clone(), self.link.control.clone());
        let (target, owner) = (self.context.host.database.clone(), identity());
        let taking = Store::take_over(&target, &control, &owner);
        let Some(store) = stop.run_until_cancelled(taking).await.transpose()? else {
            return slot::abandon(&control).await;
        };
        let maintenance = maintenance::run(self.context.clone(), self.link.scheduled.clone());
        let _maintenance = AbortOnDropHandle::new(tokio::spawn(maintenance));
        match stop
            .run_until_cancelled(self.open(&target, &store))
            .await
            .transpose()?
        {
            Some((stream, start)) => self.stream(stream, &store, &start).await,
            None => slot::abandon(&control).await,
        }
    }

    /// Sequences from the table for as long as there is no stream to return.
    async fn open(&mut self, target: &Target, store: &Store) -> Result<(Stream, Start)> {
        if store.source == Source::Table {
            if let Err(error) = slot::give_up(store).await {
                warn!(
                    "the unused slot could not be dropped, and keeps WAL: {}",
                    printable(&error.to_string())
                );
            }
            info!("sequencing from the table");
            self.unready.send_replace(None);
            self.trouble.is_over();
            stand_in(store, pending()).await?;
        }

        let as_it_is = async {
            Ok(match Claim::find(target, store).await? {
                Found::Usable(claim) => Ok(claim.stream(store, self.patience).await?),
                Found::NeedsRepair(reason) => Err(reason),
            })
        };
        let reason = match as_it_is.await {
            Ok(Ok(opened)) => return Ok(opened),
            Ok(Err(reason)) => reason,
            Err(error)
                if self
                    .failing_since
                    .get_or_insert_with(Instant::now)
                    .elapsed()
                    < GRACE =>
            {
                return Err(error);
            }
            Err(error) => Some(slot::unreadable(&error)),
        };
        let mut repair = pin!(slot::repair(target, store, reason, Failure::KeepTrying));
        let (claim, _) = match timeout(READY_STANDING_IN, &mut repair).await {
            Ok(repaired) => repaired?,
            Err(_) => {
                self.unready.send_replace(None);
                self.trouble.has_worked = true;
                repair.await?
            }
        };
        claim.stream(store, self.patience).await
    }

    async fn stream(&mut self, mut stream: Stream, store: &Store, start: &Start) -> Result<()> {
        self.failing_since = None;
        let feed = self.link.live.open(start);
        info!(epoch = start.epoch, from = %start.mark.lsn, "streaming");
        self.unready.send_replace(None);

        let (complete, audited) = watch::channel(Default::default());
        let audit = AbortOnDropHandle::new(tokio::spawn(audit(self.link.table.clone(), audited)));
        self.trouble.has_worked = true;
        let began = Instant::now();
        let outcome = follow(&mut stream, store, start, &feed, &complete, &self.stop).await;
        drop((feed, audit));
        // A stream that fails at once must not reset the delay between attempts.
        if began.elapsed() > Duration::from_secs(1) {
            self.trouble.forget();
        }

        let Err(error) = outcome else {
            stream.close().await;
            return Ok(());
        };
        let silent_at = stream.has_timed_out().then(|| *complete.borrow());
        self.patience = match silent_at {
            None => PATIENCE,
            at if at == self.silent_at => self.patience * 2,
            _ => PATIENCE * 2,
        };
        self.silent_at = silent_at;
        drop(stream);
        Err(slot::repair_if_needed(store, error).await)
    }
}
