//! A replication stream, which arrives late and in pieces.

use std::collections::VecDeque;

use pg_tide::{
    error::{Error, Result},
    message::{Lsn, Timestamp},
    wal::{Event, Wal},
};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::{
    database::{Connection, State},
    latency, one_in,
    run::Bug,
};

enum Sent {
    Message(Vec<u8>),
    Other(Event<'static>),
}

pub struct Stream {
    connection: Connection,
    ended: CancellationToken,
    sent: Lsn,
    on_the_wire: VecDeque<Sent>,
    arrives_at: Option<Instant>,
    /// How many of those have arrived, which may be part of a transaction.
    received: usize,
    content: Vec<u8>,
}

impl Stream {
    pub fn open(connection: &Connection, state: &mut State, from: Lsn) -> Self {
        state.walsender = CancellationToken::new();
        Self {
            connection: connection.clone(),
            ended: state.walsender.clone(),
            sent: from,
            on_the_wire: VecDeque::new(),
            arrives_at: None,
            received: 0,
            content: Vec::new(),
        }
    }

    fn move_slot(&self, lsn: Lsn) {
        let mut state = self.connection.database.state();
        if let Some(slot) = state.slot.as_mut().filter(|_| !self.ended.is_cancelled()) {
            slot.confirmed = slot.confirmed.max(lsn);
        }
    }

    fn send(&mut self) {
        let state = self.connection.database.state();
        for commit in state.wal.iter().filter(|commit| commit.lsn >= self.sent) {
            let wire = &mut self.on_the_wire;
            wire.push_back(Sent::Other(Event::Begin {
                commit_lsn: commit.lsn,
                committed_at: Timestamp(0),
                xid: commit.xid,
            }));
            for frame in &commit.frames {
                wire.push_back(Sent::Message(frame.clone()));
                wire.extend(one_in(8).then_some(Sent::Other(Event::Keepalive(commit.end))));
            }
            let end_lsn = commit.end;
            wire.push_back(Sent::Other(Event::Commit { end_lsn }));
        }
        if std::mem::replace(&mut self.sent, state.wal_end) < state.wal_end {
            let keepalive = Sent::Other(Event::Keepalive(state.wal_end));
            self.on_the_wire.push_back(keepalive);
        }
    }
}

impl Wal for Stream {
    async fn fill(&mut self) -> Result<()> {
        while self.on_the_wire.is_empty() {
            if self.ended.is_cancelled() {
                return Err(Error::outage("the walsender has ended"));
            }
            self.send();
            if self.on_the_wire.is_empty() {
                let grown = self.connection.database.wal_grew.notified();
                self.ended.run_until_cancelled(grown).await;
            }
        }
        let arrives_at = *(self.arrives_at).get_or_insert_with(|| Instant::now() + latency());
        if arrives_at > Instant::now() {
            sleep_until(arrives_at).await;
        }
        self.arrives_at = None;
        self.received = self.on_the_wire.len().min(fastrand::usize(1..12));
        Ok(())
    }

    fn next_event(&mut self) -> Result<Option<Event<'_>>> {
        let Some(sent) = self.on_the_wire.pop_front_if(|_| self.received > 0) else {
            return Ok(None);
        };
        self.received -= 1;
        Ok(Some(match sent {
            Sent::Message(content) => {
                self.content = content;
                Event::Message(&self.content)
            }
            Sent::Other(event @ Event::Commit { end_lsn }) => {
                if self.connection.has(Bug::ConfirmEarly) {
                    self.move_slot(end_lsn);
                }
                event
            }
            Sent::Other(event) => event,
        }))
    }

    async fn confirm(&mut self, lsn: Lsn) -> Result<()> {
        self.move_slot(lsn);
        Ok(())
    }
}
