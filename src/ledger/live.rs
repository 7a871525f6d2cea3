//! The live buffer: messages on their way from this relay's sequencer to its pipelines.
//!
//! Each reader has a queue, and the queues of one outbox share the messages' text. The sequencer
//! never waits: a full queue is emptied, and its reader goes to the table for what it missed.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::Arc,
};

use bytes::BytesMut;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::sequencer::{Entry, Sequenced, Start};
use crate::message::{Content, Message, OutboxId, Position};

const QUEUE_BYTES: usize = 4 << 20;
const TOTAL_BYTES: usize = 16 << 20;

#[derive(Clone, Default)]
pub struct Live(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// The epoch of the sequencer that is feeding us, if one is.
    epoch: Option<i64>,
    /// Nothing goes ahead of the ledger before this sequencer has written to it. If it cannot, each of
    /// its attempts would deliver the same messages again.
    has_recorded: bool,
    lanes: BTreeMap<OutboxId, Lane>,
    names: HashMap<String, OutboxId>,
    next_queue: u64,
    /// Lanes that the current burst has added to.
    touched: Vec<OutboxId>,
    /// Bytes added since the total was last checked.
    unchecked: usize,
}

#[derive(Default)]
struct Lane {
    /// The last position that this sequencer knows to be in the ledger.
    recorded: Position,
    arena: BytesMut,
    queues: Vec<Queue>,
    touched: bool,
}

struct Queue {
    id: u64,
    wants_live: bool,
    wake: Arc<Notify>,
    messages: VecDeque<Message>,
    bytes: usize,
    /// The sequencer epoch whose numbering the reader is following.
    epoch: i64,
    /// The last position that the reader has been given.
    taken: Position,
    /// Up to here the reader's numbering is the ledger's, which never changes.
    recorded: Position,
    stale: bool,
}

impl Queue {
    fn clear(&mut self) {
        self.messages = VecDeque::new();
        self.bytes = 0;
    }

    /// Another epoch may number differently whatever the ledger did not hold.
    fn leave_epoch(&mut self) {
        self.stale |= self.taken > self.recorded;
    }

    fn enter_epoch(&mut self, epoch: i64) {
        if epoch > self.epoch {
            self.leave_epoch();
            self.epoch = epoch;
        }
    }

    fn note_recorded(&mut self, epoch: i64, recorded: Position) {
        if epoch == self.epoch && !self.stale {
            self.recorded = self.recorded.max(recorded);
        }
    }
}

impl Live {
    /// Starts feeding readers, until the `Feed` is dropped.
    pub fn open(&self, start: &Start) -> Feed {
        let mut state = self.0.lock();
        state.epoch = Some(start.epoch);
        state.has_recorded = false;
        for outbox in start.heads.keys() {
            state.lanes.entry(*outbox).or_default();
        }
        for (outbox, lane) in &mut state.lanes {
            lane.recorded = start.heads.get(outbox).copied().unwrap_or_default();
            for queue in &mut lane.queues {
                queue.enter_epoch(start.epoch);
                queue.note_recorded(start.epoch, lane.recorded);
                queue.wake.notify_one();
            }
        }
        Feed {
            live: self.clone(),
            epoch: start.epoch,
        }
    }

    pub fn subscribe(&self, from: &Cursor) -> Subscription {
        let mut state = self.0.lock();
        state.names.insert(from.outbox_name.clone(), from.outbox);
        state.next_queue += 1;
        let mut queue = Queue {
            id: state.next_queue,
            wants_live: !from.wait_visible,
            wake: Arc::default(),
            messages: VecDeque::new(),
            bytes: 0,
            epoch: from.epoch,
            taken: from.position,
            recorded: from.position,
            stale: false,
        };
        let epoch = state.epoch;
        let lane = state.lanes.entry(from.outbox).or_default();
        if let Some(epoch) = epoch {
            queue.enter_epoch(epoch);
            queue.note_recorded(epoch, lane.recorded);
        }
        let subscription = Subscription {
            live: self.clone(),
            outbox: from.outbox,
            id: queue.id,
            wake: queue.wake.clone(),
        };
        lane.queues.push(queue);
        subscription
    }

    /// Wakes an outbox's readers because some relay has added to its ledger.
    pub fn announce(&self, outbox_name: &str) {
        let state = self.0.lock();
        let outbox = state.names.get(outbox_name);
        let lane = outbox.and_then(|outbox| state.lanes.get(outbox));
        for queue in lane.iter().flat_map(|lane| &lane.queues) {
            if !queue.wants_live || state.epoch != Some(queue.epoch) {
                queue.wake.notify_one();
            }
        }
    }
}

/// Where a reader starts.
#[derive(Debug, Clone)]
pub struct Cursor {
    pub outbox: OutboxId,
    pub outbox_name: String,
    /// A stored checkpoint.
    pub position: Position,
    /// The sequencer's epoch, read after the checkpoint.
    pub epoch: i64,
    /// Deliver only what is visible and replicated, which only the table can tell.
    pub wait_visible: bool,
}

/// The sequencer's side.
pub struct Feed {
    live: Live,
    epoch: i64,
}

impl Feed {
    pub fn burst(&self) -> Burst<'_> {
        Burst(self.live.0.lock())
    }

    pub fn recorded(&self, entries: &[Entry]) {
        let mut state = self.live.0.lock();
        state.has_recorded = true;
        for entry in entries {
            let lane = state.lanes.entry(entry.outbox).or_default();
            lane.recorded = entry.last();
            for queue in &mut lane.queues {
                queue.note_recorded(self.epoch, lane.recorded);
                if queue.taken < lane.recorded {
                    queue.wake.notify_one();
                }
            }
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let mut state = self.live.0.lock();
        state.epoch = None;
        for queue in state.lanes.values_mut().flat_map(|lane| &mut lane.queues) {
            queue.leave_epoch();
            queue.clear();
            queue.wake.notify_one();
        }
    }
}

/// The messages of one read from the WAL. Readers are woken once, when it is dropped.
pub struct Burst<'a>(MutexGuard<'a, State>);

impl Burst<'_> {
    /// Returns false if readers will need the table for it.
    pub fn push(&mut self, sequenced: &Sequenced<'_>) -> bool {
        let state = &mut *self.0;
        let frame = &sequenced.frame;
        let lane = state.lanes.entry(frame.outbox).or_default();
        // A reference leaves a hole, which sends readers to the table.
        let Some((headers, payload)) = frame.text.filter(|_| state.has_recorded) else {
            return false;
        };
        if !lane.queues.iter().any(|queue| queue.wants_live) {
            return true;
        }
        if !std::mem::replace(&mut lane.touched, true) {
            state.touched.push(frame.outbox);
        }

        let message = Message {
            id: frame.id,
            position: sequenced.position,
            lsn: sequenced.lsn,
            created_at: frame.created_at,
            committed_at: sequenced.committed_at,
            content: Content::in_arena(&mut lane.arena, headers, payload).of_kind(frame.kind),
        };
        let weight = message.weight();
        for queue in lane.queues.iter_mut().filter(|queue| queue.wants_live) {
            if queue.bytes + weight > QUEUE_BYTES {
                queue.clear();
            }
            queue.bytes += weight;
            queue.messages.push_back(message.clone());
            state.unchecked += weight;
        }
        true
    }
}

impl Drop for Burst<'_> {
    fn drop(&mut self) {
        let state = &mut *self.0;
        for outbox in state.touched.drain(..) {
            let lane = state.lanes.entry(outbox).or_default();
            lane.touched = false;
            for queue in lane.queues.iter().filter(|queue| queue.wants_live) {
                queue.wake.notify_one();
            }
        }
        if state.unchecked > TOTAL_BYTES / 16 {
            state.unchecked = 0;
            state.shed();
        }
    }
}

impl State {
    /// Empties the longest queues until all together fit.
    fn shed(&mut self) {
        let lanes = self.lanes.values_mut();
        let mut queues: Vec<&mut Queue> = lanes.flat_map(|lane| &mut lane.queues).collect();
        let mut total: usize = queues.iter().map(|queue| queue.bytes).sum();
        queues.sort_unstable_by_key(|queue| (queue.bytes, queue.id));
        while total > TOTAL_BYTES
            && let Some(longest) = queues.pop()
        {
            total -= longest.bytes;
            longest.clear();
        }
    }
}

/// What a reader should do next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Take {
    Taken,
    /// Wait to be woken.
    Wait,
    /// Read the table after this position.
    ReadTable(Position),
    /// What it has been given may be numbered differently now. It must start again.
    Stale,
}

/// A reader's side.
pub struct Subscription {
    live: Live,
    outbox: OutboxId,
    id: u64,
    wake: Arc<Notify>,
}

impl Subscription {
    /// `visit` also gets the lane's recorded position, if this relay's sequencer is the reader's.
    fn with_queue<T>(&self, visit: impl FnOnce(&mut Queue, Option<Position>) -> T) -> T {
        let mut state = self.live.0.lock();
        let epoch = state.epoch;
        let lane = state.lanes.entry(self.outbox).or_default();
        let queue = lane.queues.iter_mut().find(|queue| queue.id == self.id);
        let queue = queue.expect("a queue lives as long as its subscription");
        let recorded = (epoch == Some(queue.epoch)).then_some(lane.recorded);
        visit(queue, recorded)
    }

    /// Hands over the next messages, up to about `max_bytes`, if the queue has them.
    pub fn take(&self, max_bytes: usize, mut receive: impl FnMut(Message)) -> Take {
        self.with_queue(|queue, recorded| {
            if queue.stale {
                return Take::Stale;
            }
            let Some(recorded) = recorded.filter(|_| queue.wants_live) else {
                return Take::ReadTable(queue.taken);
            };
            let mut bytes = 0;
            while bytes < max_bytes
                && let Some(message) =
                    (queue.messages).pop_front_if(|next| next.position <= queue.taken.next())
            {
                queue.bytes -= message.weight();
                if message.position > queue.taken {
                    queue.taken = message.position;
                    bytes += message.weight();
                    receive(message);
                }
            }
            match bytes {
                1.. => Take::Taken,
                0 if queue.taken < recorded => Take::ReadTable(queue.taken),
                0 => Take::Wait,
            }
        })
    }

    /// Moves on over a page from the table, which was read under `epoch` or an earlier one.
    /// Returns false, and stays, if the reader is stale.
    pub fn pass(&self, epoch: i64, through: Position) -> bool {
        self.with_queue(|queue, _| {
            queue.enter_epoch(epoch);
            if !queue.stale && through > queue.taken {
                queue.taken = through;
                queue.recorded = queue.recorded.max(through);
            }
            !queue.stale
        })
    }

    /// The furthest that a checkpoint may go, and whether that is final.
    pub fn recorded(&self) -> (Position, bool) {
        self.with_queue(|queue, _| (queue.recorded, queue.stale))
    }

    pub async fn woken(&self) {
        self.wake.notified().await;
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut state = self.live.0.lock();
        let lane = state.lanes.entry(self.outbox).or_default();
        lane.queues.retain(|queue| queue.id != self.id);
    }
}
