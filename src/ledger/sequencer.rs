//! Numbers each outbox's messages in commit order. A state machine without I/O.
//!
//! Replaying the WAL from a recorded mark gives the same positions again, which is why live
//! delivery need not wait for the ledger.

use std::collections::HashMap;

use super::snapshot::Snapshot;
use crate::{
    error::{Error, Result},
    message::{Lsn, MessageId, OutboxId, Position, Timestamp},
    wal::{
        Event,
        frame::{Frame, Refusal, SigningKey},
    },
};

/// What fits in one page of the ledger. The SQL relies on this bound.
const ENTRY_LEN: usize = 256;

/// Covers every transaction that commits before `lsn`, and the first `ordinal` messages of the
/// one that commits at it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    pub lsn: Lsn,
    pub ordinal: i64,
}

/// The ledger as a new owner finds it.
#[derive(Clone)]
pub struct Start {
    pub epoch: i64,
    /// The number of the last batch.
    pub batch: i64,
    pub mark: Mark,
    pub heads: HashMap<OutboxId, Position>,
    pub key: SigningKey,
    /// The table source has listed the messages of the transactions that this sees.
    pub handed_over: Snapshot,
    /// The id of a recent transaction.
    pub xid: u64,
}

/// Consecutive positions of one outbox.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    pub outbox: OutboxId,
    pub first: Position,
    pub listed: Vec<Listed>,
    /// The latest `created_at`.
    pub newest: Timestamp,
}

impl Entry {
    pub fn last(&self) -> Position {
        Position(self.first.0 + self.listed.len() as i64 - 1)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Listed {
    pub id: MessageId,
    pub lsn: Lsn,
    pub xid: u64,
}

/// What has been sequenced since the previous batch. Without entries it repeats that one's number.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Batch {
    pub number: i64,
    pub entries: Vec<Entry>,
    pub mark: Mark,
    /// What the slot may be confirmed to once this batch is durable.
    pub boundary: Lsn,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sequenced<'a> {
    pub frame: Frame<'a>,
    pub position: Position,
    pub lsn: Lsn,
    pub committed_at: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step<'a> {
    Nothing,
    Sequenced(Sequenced<'a>),
    /// A logical message that is not ours, or only claims to be.
    Ignored,
}

struct Transaction {
    commit_lsn: Lsn,
    committed_at: Timestamp,
    xid: u64,
    messages: i64,
}

#[derive(Default)]
struct Outbox {
    head: Position,
    /// The pending entry that still has room.
    open_entry: Option<usize>,
}

pub struct Sequencer {
    key: SigningKey,
    handed_over: Snapshot,
    recent_xid: u64,
    outboxes: HashMap<OutboxId, Outbox>,
    transaction: Option<Transaction>,
    mark: Mark,
    boundary: Lsn,
    batch: i64,
    entries: Vec<Entry>,
    pending: usize,
}

impl Sequencer {
    pub fn new(start: &Start) -> Self {
        let outbox = |head| Outbox {
            head,
            open_entry: None,
        };
        let heads = start.heads.iter();
        Self {
            key: start.key.clone(),
            handed_over: start.handed_over.clone(),
            recent_xid: start.xid,
            outboxes: heads.map(|(id, head)| (*id, outbox(*head))).collect(),
            transaction: None,
            mark: start.mark,
            boundary: match start.mark.ordinal {
                0 => start.mark.lsn,
                _ => Lsn(0),
            },
            batch: start.batch,
            entries: Vec::new(),
            pending: 0,
        }
    }

    /// The end of the last whole transaction, or a later point between transactions.
    pub fn boundary(&self) -> Lsn {
        self.boundary
    }

    /// Messages that no batch has taken yet.
    pub fn pending(&self) -> usize {
        self.pending
    }

    pub fn feed<'a>(&mut self, event: Event<'a>) -> Result<Step<'a>> {
        match event {
            Event::Begin {
                commit_lsn,
                committed_at,
                xid,
            } => {
                self.transaction = Some(Transaction {
                    commit_lsn,
                    committed_at,
                    xid: self.widen(xid),
                    messages: 0,
                });
            }
            Event::Message(content) => return self.message(content),
            Event::Foreign => return Ok(Step::Ignored),
            Event::Commit { end_lsn } => {
                self.transaction = None;
                self.reach(end_lsn);
            }
            Event::Keepalive(lsn) if self.transaction.is_none() => self.reach(lsn),
            Event::Keepalive(_) => {}
        }
        Ok(Step::Nothing)
    }

    /// Must be called at least once in 2^31 transactions.
    pub fn note_xid(&mut self, xid: u64) {
        self.recent_xid = xid;
    }

    /// The stream gives 32 bits. PostgreSQL keeps all that a slot can still send within 2^31 of the newest.
    fn widen(&self, xid: u32) -> u64 {
        let ahead = xid.wrapping_sub(self.recent_xid as u32) as i32;
        self.recent_xid.wrapping_add_signed(ahead.into())
    }

    fn reach(&mut self, lsn: Lsn) {
        self.boundary = self.boundary.max(lsn);
        self.mark = self.mark.max(Mark { lsn, ordinal: 0 });
    }

    fn message<'a>(&mut self, content: &'a [u8]) -> Result<Step<'a>> {
        let Some(transaction) = &mut self.transaction else {
            return Ok(Step::Ignored);
        };
        let frame = match self.key.open(content) {
            // Other slots see our frames, so a genuine one could be emitted again elsewhere.
            Ok(frame) if frame.xid == transaction.xid => frame,
            Ok(_) | Err(Refusal::Forged) => return Ok(Step::Ignored),
            Err(Refusal::UnknownVersion(version)) => {
                return Err(Error::config(
                    format!("the WAL holds a frame of version {version}, which is too new"),
                    "upgrade this relay to the version that last ran `pg-tide init`",
                ));
            }
        };

        if self.handed_over.sees(frame.xid) {
            return Ok(Step::Nothing);
        }

        transaction.messages += 1;
        let (lsn, committed_at) = (transaction.commit_lsn, transaction.committed_at);
        let mark = Mark {
            lsn,
            ordinal: transaction.messages,
        };
        if mark <= self.mark {
            return Ok(Step::Nothing);
        }
        self.mark = mark;
        let position = self.list(&frame, lsn);
        Ok(Step::Sequenced(Sequenced {
            frame,
            position,
            lsn,
            committed_at,
        }))
    }

    fn list(&mut self, frame: &Frame<'_>, lsn: Lsn) -> Position {
        let outbox = self.outboxes.entry(frame.outbox).or_default();
        outbox.head = outbox.head.next();
        let index = *outbox.open_entry.get_or_insert_with(|| {
            self.entries.push(Entry {
                outbox: frame.outbox,
                first: outbox.head,
                listed: Vec::new(),
                newest: frame.created_at,
            });
            self.entries.len() - 1
        });
        let entry = &mut self.entries[index];
        entry.newest = entry.newest.max(frame.created_at);
        entry.listed.push(Listed {
            id: frame.id,
            lsn,
            xid: frame.xid,
        });
        if entry.listed.len() == ENTRY_LEN {
            outbox.open_entry = None;
        }
        self.pending += 1;
        outbox.head
    }

    pub fn take_batch(&mut self) -> Batch {
        let entries = std::mem::take(&mut self.entries);
        for entry in &entries {
            self.outboxes.entry(entry.outbox).or_default().open_entry = None;
        }
        self.pending = 0;
        self.batch += i64::from(!entries.is_empty());
        Batch {
            number: self.batch,
            entries,
            mark: self.mark,
            boundary: self.boundary,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ORDERS: OutboxId = OutboxId(1);

    fn sequencer(lsn: u64, ordinal: i64, head: i64) -> Sequencer {
        Sequencer::new(&Start {
            epoch: 1,
            batch: 0,
            mark: Mark {
                lsn: Lsn(lsn),
                ordinal,
            },
            heads: [(ORDERS, Position(head))].into(),
            key: SigningKey::new(b"key"),
            handed_over: "3:6:4".parse().unwrap(),
            xid: 7,
        })
    }

    fn begin(sequencer: &mut Sequencer, lsn: u64, xid: u32) {
        let begin = Event::Begin {
            commit_lsn: Lsn(lsn),
            committed_at: Timestamp(0),
            xid,
        };
        sequencer.feed(begin).unwrap();
    }

    fn publish(sequencer: &mut Sequencer, id: i64, xid: u64) -> Option<i64> {
        let frame = Frame {
            outbox: ORDERS,
            id: MessageId(id),
            xid,
            created_at: Timestamp(0),
            kind: Default::default(),
            writer: None,
            text: None,
        };
        let signed = SigningKey::new(b"key").sign(frame.to_bytes());
        match sequencer.feed(Event::Message(&signed)).unwrap() {
            Step::Sequenced(sequenced) => Some(sequenced.position.0),
            _ => None,
        }
    }

    #[test]
    fn a_restart_inside_a_transaction_goes_on_with_the_same_positions() {
        let mut sequencer = sequencer(100, 2, 12);
        sequencer.feed(Event::Keepalive(Lsn(100))).unwrap();
        begin(&mut sequencer, 100, 7);
        let positions = [1, 2, 3].map(|id| publish(&mut sequencer, id, 7));
        assert_eq!(positions, [None, None, Some(13)]);
    }

    #[test]
    fn a_transaction_that_commits_at_the_previous_ones_end_is_not_skipped() {
        let mut sequencer = sequencer(100, 0, 0);
        begin(&mut sequencer, 100, 7);
        assert_eq!(publish(&mut sequencer, 1, 7), Some(1));
    }

    #[test]
    fn the_slot_is_never_confirmed_into_an_open_transaction() {
        let mut sequencer = sequencer(50, 0, 0);
        begin(&mut sequencer, 100, 7);
        publish(&mut sequencer, 1, 7);
        sequencer.feed(Event::Keepalive(Lsn(120))).unwrap();
        let batch = sequencer.take_batch();
        assert_eq!((batch.mark.lsn, batch.mark.ordinal), (Lsn(100), 1));
        assert_eq!(batch.boundary, Lsn(50));

        let end_lsn = Lsn(130);
        sequencer.feed(Event::Commit { end_lsn }).unwrap();
        assert_eq!(sequencer.take_batch().boundary, end_lsn);
    }

    #[test]
    fn a_genuine_frame_in_another_transaction_is_ignored() {
        let mut sequencer = sequencer(50, 0, 0);
        begin(&mut sequencer, 100, 8);
        assert_eq!(publish(&mut sequencer, 1, 7), None);
    }

    #[test]
    fn a_genuine_frame_is_ignored_also_when_the_low_bits_of_its_transaction_come_round_again() {
        let mut sequencer = sequencer(50, 0, 0);
        sequencer.note_xid((1 << 32) - 2);
        begin(&mut sequencer, 100, 7);
        assert_eq!(publish(&mut sequencer, 1, 7), None);
        assert_eq!(publish(&mut sequencer, 2, (1 << 32) + 7), Some(1));
    }

    #[test]
    fn what_the_table_source_listed_is_not_listed_again() {
        let mut sequencer = sequencer(50, 0, 0);
        let positions = [3, 4, 5, 6].map(|xid| {
            begin(&mut sequencer, 100 + xid, xid as u32);
            publish(&mut sequencer, xid as i64, xid)
        });
        assert_eq!(positions, [None, Some(1), None, Some(2)]);
    }

    #[test]
    fn entries_hold_at_most_256_positions() {
        let mut sequencer = sequencer(50, 0, 0);
        begin(&mut sequencer, 100, 7);
        for id in 1..=600 {
            publish(&mut sequencer, id, 7);
        }
        let entries = sequencer.take_batch().entries;
        let ranges: Vec<_> = entries.iter().map(|e| (e.first.0, e.last().0)).collect();
        assert_eq!(ranges, [(1, 256), (257, 512), (513, 600)]);
    }
}
