//! The faults. Each starts, lasts a while, and is undone.

use std::{fmt, time::Duration};

use fastrand::Rng;
use tokio::time::sleep;
use tokio_postgres::error::SqlState;

use super::{
    bystanders::{self, Bystander},
    site::Site,
};
use crate::{
    faults::load::is_shutdown,
    support::{OWNER, Proxy, eventually},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    RelayKilled,
    RelayStopped,
    RelayFrozen,
    PostgresCrashed,
    PostgresRestarted,
    SlotDropped,
    SlotAdvanced,
    Switchover,
    /// It takes a few seconds, and runs alone.
    Restore,
    OpenTransaction,
    OpenPublisher,
    SavepointStorm,
    OldSnapshot,
    DatabaseLink(Break),
    BrokerLink(Break),
    BrokerFrozen,
    /// Failing keys recover for a moment, so that other faults meet them both parked and leaving.
    KeysRecover,
    WebhookDown,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Break {
    Down,
    /// Passes nothing, not even a close.
    HalfOpen,
    /// Requests arrive and their answers do not.
    LosesReplies,
    /// Passes a few bytes at a time, and is then cut in the middle of a frame.
    Split,
}

impl Kind {
    pub const ALL: [Self; 23] = [
        Self::RelayKilled,
        Self::RelayStopped,
        Self::RelayFrozen,
        Self::PostgresCrashed,
        Self::PostgresRestarted,
        Self::SlotDropped,
        Self::SlotAdvanced,
        Self::Switchover,
        Self::OpenTransaction,
        Self::OpenPublisher,
        Self::SavepointStorm,
        Self::OldSnapshot,
        Self::DatabaseLink(Break::Down),
        Self::DatabaseLink(Break::HalfOpen),
        Self::DatabaseLink(Break::LosesReplies),
        Self::DatabaseLink(Break::Split),
        Self::BrokerLink(Break::Down),
        Self::BrokerLink(Break::HalfOpen),
        Self::BrokerLink(Break::LosesReplies),
        Self::BrokerLink(Break::Split),
        Self::BrokerFrozen,
        Self::KeysRecover,
        Self::WebhookDown,
    ];
}

#[derive(Clone, Copy)]
pub struct Fault {
    pub kind: Kind,
    /// Which relay, if it concerns one.
    relay: usize,
    delay: Duration,
    duration: Duration,
}

impl fmt::Debug for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}/{} {:?}", self.kind, self.relay, self.duration)
    }
}

impl Fault {
    /// A few faults that overlap, drawn from a deck so that each kind has its turn.
    pub fn round(deck: &mut Vec<Kind>, random: &mut Rng) -> Vec<Self> {
        let mut round: Vec<Self> = Vec::new();
        for _ in 0..random.usize(2..=5) {
            if deck.is_empty() {
                deck.extend(Kind::ALL);
                random.shuffle(deck);
            }
            let fault = Self {
                kind: deck[deck.len() - 1],
                relay: random.usize(..2),
                delay: Duration::from_millis(random.u64(..400)),
                duration: Duration::from_millis(random.u64(50..500)),
            };
            if round.iter().any(|other| other.victim() == fault.victim()) {
                break;
            }
            round.push(fault);
            deck.pop();
        }
        round
    }

    /// Two faults at once would undo each other's work on this.
    fn victim(&self) -> (&'static str, usize) {
        match self.kind {
            Kind::RelayKilled | Kind::RelayStopped | Kind::RelayFrozen => ("relay", self.relay),
            Kind::PostgresCrashed | Kind::PostgresRestarted | Kind::Switchover | Kind::Restore => {
                ("postgres", 0)
            }
            Kind::OpenTransaction
            | Kind::OpenPublisher
            | Kind::SavepointStorm
            | Kind::OldSnapshot => ("bystander", self.relay),
            Kind::SlotDropped | Kind::SlotAdvanced => ("slot", 0),
            Kind::DatabaseLink(_) => ("database link", self.relay),
            Kind::BrokerLink(_) => ("broker link", 0),
            Kind::BrokerFrozen => ("broker", 0),
            Kind::KeysRecover | Kind::WebhookDown => ("webhook", 0),
        }
    }

    /// Long enough for the other relay to take over while this one still counts itself the owner.
    pub fn outlasting_the_lease(relay: usize, is_frozen: bool) -> Self {
        Self {
            kind: match is_frozen {
                true => Kind::RelayFrozen,
                false => Kind::DatabaseLink(Break::HalfOpen),
            },
            relay,
            delay: Duration::ZERO,
            duration: Duration::from_secs(12),
        }
    }

    pub fn restore() -> Self {
        Self {
            kind: Kind::Restore,
            ..Self::outlasting_the_lease(0, false)
        }
    }

    /// What it returns goes on until it is dropped.
    pub async fn inflict(&self, site: &Site) -> Vec<Bystander> {
        sleep(self.delay).await;
        let ours = &site.rig.db.name;
        let (relay, postgres) = (site.relay(self.relay), &site.rig.db.postgres);
        match self.kind {
            Kind::RelayKilled | Kind::RelayStopped => {
                match self.kind {
                    Kind::RelayKilled => relay.kill().await,
                    _ => drop(relay.terminate().await),
                }
                sleep(self.duration).await;
                site.replace_relay(self.relay).await;
            }
            Kind::RelayFrozen => {
                relay.freeze();
                sleep(self.duration).await;
                relay.thaw();
            }
            Kind::PostgresCrashed => {
                postgres.crash().await;
                postgres.restart().await;
            }
            Kind::PostgresRestarted => postgres.restart().await,
            Kind::SlotDropped => spoil_slot(site, "pg_drop_replication_slot(slot_name)").await,
            Kind::SlotAdvanced => {
                let advance = "pg_replication_slot_advance(slot_name, pg_current_wal_lsn())";
                spoil_slot(site, advance).await;
            }
            Kind::Switchover | Kind::Restore => {
                match self.kind {
                    Kind::Switchover => bystanders::switch_over(site).await,
                    _ => bystanders::restore(site).await,
                }
                site.slots_lost.update(|lost| lost + 1);
            }
            Kind::OpenTransaction => {
                return vec![bystanders::open(
                    site,
                    "postgres",
                    bystanders::WRITES_ELSEWHERE,
                )];
            }
            Kind::OpenPublisher => {
                return vec![bystanders::open(
                    site,
                    ours,
                    bystanders::PUBLISHES_AND_FORGETS,
                )];
            }
            Kind::OldSnapshot => {
                return vec![bystanders::open(site, ours, bystanders::KEEPS_A_SNAPSHOT)];
            }
            Kind::SavepointStorm => {
                return vec![bystanders::savepoints(site), bystanders::savepoints(site)];
            }
            Kind::DatabaseLink(how) => self.break_link(&site.links[self.relay], how).await,
            Kind::BrokerLink(how) => self.break_link(&site.broker_link, how).await,
            Kind::BrokerFrozen => {
                let broker = &site.rig.nats.server.process;
                broker.freeze();
                sleep(self.duration).await;
                broker.thaw();
            }
            Kind::KeysRecover => {
                site.hook.state.lock().fails_some_keys = false;
                sleep(self.duration * 3).await;
                site.hook.state.lock().fails_some_keys = true;
            }
            Kind::WebhookDown => {
                site.hook.state.lock().is_down = true;
                sleep(self.duration).await;
                site.hook.state.lock().is_down = false;
            }
        }
        Vec::new()
    }

    async fn break_link(&self, link: &Proxy, how: Break) {
        match how {
            Break::Down => link.down(),
            Break::HalfOpen => link.stall(),
            Break::LosesReplies => link.drop_replies(),
            Break::Split => link.split(),
        }
        sleep(self.duration).await;
        match how {
            Break::Down => link.up(),
            // What was held back arrives late.
            Break::HalfOpen => link.resume(),
            Break::LosesReplies => link.cut(),
            Break::Split => {
                link.cut();
                link.join();
            }
        }
    }
}

/// Takes the slot from the relay, which wants it straight back, so this may need several attempts.
async fn spoil_slot(site: &Site, call: &str) {
    let db = &site.rig.db;
    let evict = "select pg_terminate_backend(active_pid) from pg_replication_slots";
    let spoil = format!("select {call}::text from pg_replication_slots");
    eventually("the slot to be spoiled", || async {
        let client = db.postgres.connect(OWNER, &db.name).await.ok()?;
        client.batch_execute(evict).await.ok()?;
        for _ in 0..20 {
            match client.execute(&spoil, &[]).await {
                Err(error) if error.code() == Some(&SqlState::OBJECT_IN_USE) => {}
                // A slot that was being made has gone with its walsender, or a switchover is under way.
                Err(error)
                    if ["42704", "55000"].contains(&error.code().map_or("", SqlState::code)) =>
                {
                    return None;
                }
                // If the server went away meanwhile, it may have worked.
                Err(error) if error.code().is_none_or(is_shutdown) => return Some(()),
                Err(error) => panic!("{call}: {error:?}"),
                // Also if there is none, since an open transaction keeps the next from being made.
                Ok(_) => return Some(()),
            }
        }
        None
    })
    .await;
    site.slots_lost.update(|lost| lost + 1);
}
