//! The messages that a pipeline has read and not yet finished: what may be sent next, and how far
//! a checkpoint may go. A state machine without I/O.

mod parcel;
mod queue;
#[cfg(test)]
mod tests;

pub use parcel::{Origin, Parcel, Place};
use queue::{Company, Queue, State, Turn};
pub use queue::{Lane, Ticket};

use crate::{
    error::{Error, Fault, Result},
    message::{Message, Position},
};

/// Reading pauses at this size, so one page more is the most that a window holds.
const WINDOW_BYTES: usize = 3 << 20;
const RETRY_BYTES: usize = 1 << 20;
/// The first ticket of what does not come from the outbox.
const RETRIES: Ticket = 1 << 63;

pub fn is_fresh(ticket: Ticket) -> bool {
    ticket < RETRIES
}

#[derive(Debug, Clone, Copy)]
pub struct Rules {
    /// Messages may pass one whose key is busy.
    pub overtake: bool,
    /// A refused message is sent again rather than dead-lettered.
    pub block_on_reject: bool,
}

/// What the driver must do about one acknowledgement.
#[derive(Debug)]
pub enum Settled {
    /// `finish` it.
    Delivered,
    /// Dead-letter it durably, then `finish` it. Or `doubt` it first.
    Refused(Error),
    /// Reconnect and `rewind`; after a pause unless the fault is `Batch`.
    Failed(Error),
}

pub struct Window {
    rules: Rules,
    /// From the outbox.
    fresh: Queue,
    /// Dead letters and parked messages. They are apart so that a slow one fills no window.
    retries: Queue,
    batches: u64,
    /// The two queues take turns.
    retries_go_first: bool,
    isolating: bool,
    finished: Position,
}

impl Window {
    pub fn new(rules: Rules, finished: Position) -> Self {
        Self {
            rules,
            fresh: Queue::starting_at(0),
            retries: Queue::starting_at(RETRIES),
            batches: 0,
            retries_go_first: false,
            isolating: false,
            finished,
        }
    }

    /// Every message up to here is acknowledged, parked, dead-lettered or not wanted.
    pub fn finished(&self) -> Position {
        self.finished
    }

    /// Grows whenever the oldest message of either queue is finished.
    pub fn progress(&self) -> u64 {
        self.fresh.front + (self.retries.front - RETRIES)
    }

    /// How many batches have been taken.
    pub fn batches(&self) -> u64 {
        self.batches
    }

    pub fn is_empty(&self) -> bool {
        self.fresh.is_empty() && self.retries.is_empty()
    }

    pub fn fresh_in_flight(&self) -> usize {
        self.fresh.in_flight
    }

    /// Whether a message from the outbox waits for nothing but the sink.
    pub fn has_sendable(&self) -> bool {
        self.fresh.waiting().any(|(_, is_blocked)| !is_blocked)
    }

    /// The lane of the oldest waiting message, if it and `least` more wait only to keep their order.
    pub fn held_back(&self, least: usize) -> Option<Lane> {
        let is_held = |(lane, is_blocked): &(Lane, bool)| {
            *is_blocked || *lane == Lane::Keyless && self.fresh.keyless_in_flight > 0
        };
        let mut waiting = self.fresh.waiting();
        let (lane, _) = waiting.next().filter(is_held)?;
        let others = waiting.try_fold(0, |count, next| is_held(&next).then_some(count + 1))?;
        (others >= least && self.fresh.failed == 0).then_some(lane)
    }

    pub fn has_room(&self) -> bool {
        self.fresh.bytes < WINDOW_BYTES
    }

    pub fn has_room_for_retries(&self) -> bool {
        self.retries.bytes < RETRY_BYTES
    }

    fn queue(&mut self, ticket: Ticket) -> &mut Queue {
        match is_fresh(ticket) {
            true => &mut self.fresh,
            false => &mut self.retries,
        }
    }

    fn get(&self, ticket: Ticket) -> &queue::Slot {
        match is_fresh(ticket) {
            true => self.fresh.get(ticket),
            false => self.retries.get(ticket),
        }
    }

    pub fn parcel(&self, ticket: Ticket) -> &Parcel {
        &self.get(ticket).parcel
    }

    /// The number of the batch in which it last went.
    pub fn batch_of(&self, ticket: Ticket) -> u64 {
        self.get(ticket).batch
    }

    pub fn is_last_chance(&self, ticket: Ticket) -> bool {
        self.get(ticket).is_last_chance
    }

    /// Counts one more pause that the receiver has asked for over it, and returns them all.
    pub fn count_pause(&mut self, ticket: Ticket) -> u8 {
        let pauses = &mut self.queue(ticket).slot(ticket).pauses;
        *pauses = pauses.saturating_add(1);
        *pauses
    }

    pub fn push(&mut self, parcel: Parcel, lane: Lane) -> Ticket {
        if matches!(parcel.origin, Origin::Outbox) {
            return self.fresh.push(parcel, lane, State::Waiting);
        }
        let has_failed = parcel.place().is_some_and(|place| place.tries > 0);
        let ticket = self.retries.push(parcel, lane, State::Waiting);
        if has_failed {
            self.retries.slot(ticket).company = Company::OwnBatch;
        }
        ticket
    }

    /// Adds a message that will not be sent. It holds the checkpoint back until `finish`.
    pub fn push_held(&mut self, message: Message) -> Ticket {
        self.fresh.push(message.into(), Lane::Free, State::Held)
    }

    /// It is not to be sent again, and keeps its key until `finish`.
    pub fn hold(&mut self, ticket: Ticket) {
        self.land(ticket, State::Held);
    }

    fn land(&mut self, ticket: Ticket, state: State) {
        if self.queue(ticket).set(ticket, state) == State::InFlight {
            self.isolating = false;
        }
    }

    /// Puts up to `max` messages in flight, and copies them to `batch`.
    pub fn take(&mut self, max: usize, batch: &mut Vec<Message>) -> Vec<Ticket> {
        for takes_retries in [self.retries_go_first, !self.retries_go_first] {
            let turn = Turn {
                max: if self.isolating { 0 } else { max },
                number: self.batches + 1,
                overtakes: takes_retries || self.rules.overtake || self.fresh.failed > 0,
                takes_keyless: self.fresh.keyless_in_flight == 0,
                is_alone: self.fresh.in_flight + self.retries.in_flight == 0,
            };
            let tickets = match takes_retries {
                true => self.retries.take(&turn, batch),
                false => self.fresh.take(&turn, batch),
            };
            if let Some(first) = tickets.first() {
                self.isolating = self.get(*first).company == Company::None;
                (self.batches, self.retries_go_first) = (turn.number, !takes_retries);
                return tickets;
            }
        }
        Vec::new()
    }

    /// A message that failed stays in flight, and so holds its key, until `rewind`.
    pub fn settle(&mut self, ticket: Ticket, result: Result<()>) -> Settled {
        let block_on_reject = self.rules.block_on_reject;
        let slot = self.queue(ticket).slot(ticket);
        let blocks = block_on_reject && !matches!(slot.parcel.origin, Origin::DeadLetter(_));
        let settled = match result {
            Ok(()) => Settled::Delivered,
            Err(error) => match error.fault() {
                Fault::Outage | Fault::Config => return Settled::Failed(error),
                Fault::Batch if slot.company != Company::None => {
                    slot.company = Company::None;
                    return Settled::Failed(error);
                }
                Fault::Batch | Fault::Message if blocks => {
                    slot.company = Company::None;
                    let id = slot.parcel.message.id.0;
                    let refusal = error.context(format_args!("message {id} was refused"));
                    return Settled::Failed(refusal.with_fault(Fault::Message));
                }
                Fault::Batch | Fault::Message => Settled::Refused(error),
            },
        };
        self.hold(ticket);
        settled
    }

    /// The message needs nothing more, so the next with its key may go.
    pub fn finish(&mut self, ticket: Ticket) {
        let queue = self.queue(ticket);
        if queue.set(ticket, State::Done) != State::Doubted {
            queue.release_key(ticket);
        }
        if let Some(position) = queue.shorten().filter(|_| is_fresh(ticket)) {
            self.finished = position;
        }
    }

    /// Lets others pass a refused message. It holds the checkpoint back until `finish` or `revive`.
    pub fn doubt(&mut self, ticket: Ticket) {
        self.fresh.set(ticket, State::Doubted);
        self.fresh.release_key(ticket);
    }

    /// Puts doubted messages back in line, while nothing is in flight. With `alone`, each is
    /// answered before anything later is sent.
    pub fn revive(&mut self, tickets: impl IntoIterator<Item = Ticket>, alone: bool) {
        for ticket in tickets {
            self.fresh.set(ticket, State::Waiting);
            self.fresh.slot(ticket).company = if alone { Company::None } else { Company::Any };
        }
        self.fresh.line_up();
    }

    /// Lets other keys pass a failed message, until `again`, `hold` or `withdraw`.
    pub fn set_aside(&mut self, ticket: Ticket) {
        self.land(ticket, State::Failed);
    }

    /// Sends a failed message once more, in a batch of its own.
    pub fn again(&mut self, ticket: Ticket, is_last_chance: bool) {
        self.land(ticket, State::Waiting);
        let slot = self.queue(ticket).slot(ticket);
        (slot.company, slot.is_last_chance) = (Company::OwnBatch, is_last_chance);
    }

    /// Holds a message and the later ones of its key until `finish`. Returns them in order.
    pub fn withdraw(&mut self, ticket: Ticket) -> Vec<Ticket> {
        self.hold(ticket);
        self.queue(ticket).withdraw(ticket)
    }

    /// The sink has gone: whatever it did not acknowledge is to be sent again.
    pub fn rewind(&mut self) {
        self.fresh.rewind();
        self.retries.rewind();
        self.isolating = false;
    }

    /// Straight after `rewind`.
    pub fn change_lanes(&mut self, lane_of: impl Fn(&Message) -> Lane) {
        self.fresh.change_lanes(lane_of);
    }

    /// Keeps only what must be finished for a restart to repeat nothing. Nothing may be added after.
    pub fn close(&mut self) {
        self.fresh.cut_off();
        self.retries.abandon();
    }
}
