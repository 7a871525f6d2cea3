//! As much of PostgreSQL as the promises depend on.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::{Mutex, MutexGuard};
use pg_tide::{
    error::{Error, Result},
    ledger::{live::Live, sequencer::Mark, snapshot::Snapshot},
    message::{Lsn, OutboxId, Position},
    wal::frame::SigningKey,
};
use tokio::{sync::Notify, time::Instant};
use tokio_util::sync::CancellationToken;

use super::{lag, run::Bug};
use crate::faults::checker::History;

pub const OUTBOXES: usize = 2;
pub const PIPELINES: usize = 3;

/// What the relays write. A crash takes it back to any state since the last synchronous commit.
#[derive(Clone, Copy, Default)]
pub struct Tables {
    pub epoch: i64,
    pub batch: i64,
    /// `None` asks for a repair.
    pub mark: Option<Mark>,
    pub replicated_batch: i64,
    /// Which of `State::hand_overs` was the last.
    pub handed_over: usize,
    pub heads: [usize; OUTBOXES],
    pub progress: [Progress; PIPELINES],
}

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub epoch: i64,
    pub position: Position,
    /// Which of the pipeline's versions of its parked messages is the current one.
    pub parked: usize,
}

pub struct Listing {
    pub id: i64,
    pub lsn: Lsn,
    pub batch: i64,
}

/// A committed message.
pub struct Row {
    pub outbox: usize,
    pub headers: String,
    pub payload: String,
    pub lsn: Lsn,
    pub xid: u64,
    pub is_visible: bool,
}

pub struct Commit {
    pub lsn: Lsn,
    pub end: Lsn,
    pub xid: u32,
    pub frames: Vec<Vec<u8>>,
}

pub struct Slot {
    pub confirmed: Lsn,
    /// What is on disk, which a crash may go back to.
    pub saved: Lsn,
}

#[derive(Default)]
pub struct State {
    pub is_down: bool,
    /// Cancelled by a crash, with every connection.
    pub boot: CancellationToken,
    pub tables: Tables,
    unsynced: Vec<Tables>,
    pub ledger: [Vec<Listing>; OUTBOXES],
    pub rows: BTreeMap<i64, Row>,
    pub last_id: i64,
    pub hand_overs: Vec<Snapshot>,
    pub wal: Vec<Commit>,
    pub wal_end: Lsn,
    pub slot: Option<Slot>,
    pub walsender: CancellationToken,
    /// Cancelled when the holder has lost it. The last is the sequencer's.
    pub locks: [Option<CancellationToken>; PIPELINES + 1],
    pub listeners: Vec<(CancellationToken, Live)>,
    pub histories: [History; OUTBOXES],
    /// A slot was lost, and the repair that is owed for it has not finished.
    pub owes_repair: bool,
    pub is_calm: bool,
}

pub struct Database {
    state: Mutex<State>,
    pub key: SigningKey,
    pub wal_grew: Notify,
    pub has_standby: bool,
    pub bug: Option<Bug>,
    began: Instant,
    pub events: Mutex<Vec<(Duration, &'static str)>>,
}

impl Database {
    pub fn new(has_standby: bool, bug: Option<Bug>) -> Arc<Self> {
        let mut state = State::default();
        let lsn = Lsn(1000);
        state.wal_end = lsn;
        state.hand_overs.push(Snapshot::default());
        state.tables.mark = Some(Mark { lsn, ordinal: 0 });
        state.slot = Some(Slot {
            confirmed: lsn,
            saved: lsn,
        });
        Arc::new(Self {
            state: Mutex::new(state),
            key: SigningKey::new(b"the key"),
            wal_grew: Notify::new(),
            has_standby,
            bug,
            began: Instant::now(),
            events: Mutex::default(),
        })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn note(&self, event: &'static str) {
        self.events.lock().push((self.began.elapsed(), event));
    }

    /// Waits until the server is up.
    pub async fn connect(self: &Arc<Self>) -> Connection {
        while self.state().is_down {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Connection {
            database: self.clone(),
            boot: self.state().boot.clone(),
        }
    }

    pub fn crash(&self) {
        let state = &mut *self.state();
        std::mem::take(&mut state.boot).cancel();
        state.walsender.cancel();
        state.is_down = true;
        let survivors = fastrand::usize(..=state.unsynced.len());
        if let Some(&tables) = state.unsynced.get(survivors) {
            if tables.heads != state.tables.heads {
                self.note("a crash lost part of the ledger");
            }
            state.tables = tables;
        }
        state.unsynced.clear();
        for (ledger, head) in state.ledger.iter_mut().zip(state.tables.heads) {
            ledger.truncate(head);
        }
        for row in state.rows.values_mut() {
            row.is_visible = true;
        }
        if let Some(slot) = state.slot.as_mut().filter(|_| fastrand::bool()) {
            slot.confirmed = slot.saved;
        }
    }

    pub fn lose_slot(&self) {
        let mut state = self.state();
        state.walsender.cancel();
        state.slot = None;
        state.owes_repair = true;
        for history in &mut state.histories {
            history.slots_lost += 1;
        }
    }
}

impl State {
    /// A commit that does not wait for the disk.
    pub fn write(&mut self) -> &mut Tables {
        self.unsynced.push(self.tables);
        &mut self.tables
    }

    /// A synchronous commit, which makes all before it durable too.
    pub fn sync(&mut self) {
        self.unsynced.clear();
    }

    pub fn list(&mut self, outbox: usize, listing: Listing) {
        let is_listed = self.ledger[outbox]
            .iter()
            .any(|other| other.id == listing.id);
        self.histories[outbox]
            .listed_twice
            .extend(is_listed.then_some(listing.id));
        self.ledger[outbox].push(listing);
        self.tables.heads[outbox] += 1;
    }

    pub fn announce(&mut self, outbox: usize) {
        self.listeners.retain(|(ended, _)| !ended.is_cancelled());
        for (_, live) in &self.listeners {
            live.announce(&outbox.to_string());
        }
    }
}

pub fn outbox_id(outbox: usize) -> OutboxId {
    OutboxId(outbox as i32)
}

/// Never outlives the server that it was opened to.
#[derive(Clone)]
pub struct Connection {
    pub database: Arc<Database>,
    pub boot: CancellationToken,
}

impl Connection {
    /// One transaction, with time passing on the way there and on the way back.
    pub async fn call<T>(&self, run: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        lag().await;
        if self.boot.is_cancelled() {
            return Err(Error::outage("the server has gone"));
        }
        let answer = run(&mut self.database.state());
        lag().await;
        answer
    }

    pub fn has(&self, bug: Bug) -> bool {
        self.database.bug == Some(bug)
    }
}
