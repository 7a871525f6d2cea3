//! Messages in the order in which they came, and which of them may go next.

use std::collections::{BTreeSet, HashMap, VecDeque};

use super::Parcel;
use crate::message::{Message, Position};

/// Names a message for as long as it is in the window.
pub type Ticket = u64;

/// What a message must wait for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    Free,
    /// The batch in flight that has others of this lane. One that fails holds up no other.
    Keyless,
    /// The earlier messages of this key.
    Key(u64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum State {
    Waiting,
    InFlight,
    /// On its way to a table, or out of one.
    Held,
    /// Refused, perhaps through no fault of its own. The next with its key may go, to find out.
    Doubted,
    /// Failed, perhaps through no fault of its own. Only other keys may go, to find out.
    Failed,
    Done,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Company {
    Any,
    /// A batch to itself, so that the answer is about it.
    OwnBatch,
    /// Nothing else in flight: it may be what a receiver refused along with all that was.
    None,
}

pub(super) struct Slot {
    pub parcel: Parcel,
    pub state: State,
    pub lane: Lane,
    /// An earlier message with its key is not done.
    blocked: bool,
    next_with_key: Option<Ticket>,
    pub company: Company,
    /// The number of the batch in which it last went.
    pub batch: u64,
    /// Another has got through since it failed, so a further failure is its own.
    pub is_last_chance: bool,
    /// How often the receiver has answered it by asking for a pause.
    pub pauses: u8,
}

/// What one batch may take.
pub(super) struct Turn {
    pub max: usize,
    pub number: u64,
    pub overtakes: bool,
    pub takes_keyless: bool,
    pub is_alone: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    slots: VecDeque<Slot>,
    /// The ticket of the first slot.
    pub front: Ticket,
    /// Whatever waits before this is blocked, or in one of the two sets.
    unsent: Ticket,
    passed: BTreeSet<Ticket>,
    passed_keyless: BTreeSet<Ticket>,
    last_with_key: HashMap<u64, Ticket>,
    pub bytes: usize,
    pub in_flight: usize,
    pub keyless_in_flight: usize,
    pub failed: usize,
}

impl Queue {
    pub fn starting_at(front: Ticket) -> Self {
        Self {
            front,
            unsent: front,
            ..Self::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn get(&self, ticket: Ticket) -> &Slot {
        &self.slots[(ticket - self.front) as usize]
    }

    pub fn slot(&mut self, ticket: Ticket) -> &mut Slot {
        &mut self.slots[(ticket - self.front) as usize]
    }

    fn end(&self) -> Ticket {
        self.front + self.slots.len() as u64
    }

    /// Each with whether an earlier one of its key is in its way.
    pub fn waiting(&self) -> impl Iterator<Item = (Lane, bool)> {
        let waiting = (self.slots.iter()).filter(|slot| slot.state == State::Waiting);
        waiting.map(|slot| (slot.lane, slot.blocked))
    }

    pub fn push(&mut self, parcel: Parcel, lane: Lane, state: State) -> Ticket {
        self.bytes += parcel.message.weight();
        self.slots.push_back(Slot {
            parcel,
            state,
            lane,
            blocked: false,
            next_with_key: None,
            company: Company::Any,
            batch: 0,
            is_last_chance: false,
            pauses: 0,
        });
        let ticket = self.end() - 1;
        self.queue_for_key(ticket);
        ticket
    }

    fn queue_for_key(&mut self, ticket: Ticket) {
        let previous = match self.slot(ticket).lane {
            Lane::Key(key) => self.last_with_key.insert(key, ticket),
            Lane::Free | Lane::Keyless => None,
        };
        if let Some(previous) = previous {
            self.slot(previous).next_with_key = Some(ticket);
        }
        let slot = self.slot(ticket);
        (slot.blocked, slot.next_with_key) = (previous.is_some(), None);
    }

    /// Every change of state goes through here, which keeps the counts.
    pub fn set(&mut self, ticket: Ticket, state: State) -> State {
        let slot = self.slot(ticket);
        let (was, lane) = (std::mem::replace(&mut slot.state, state), slot.lane);
        let change = |of: State| isize::from(state == of) - isize::from(was == of);
        self.failed = self.failed.strict_add_signed(change(State::Failed));
        self.in_flight = self.in_flight.strict_add_signed(change(State::InFlight));
        if lane == Lane::Keyless {
            self.keyless_in_flight =
                (self.keyless_in_flight).strict_add_signed(change(State::InFlight));
        }
        if state == State::Waiting {
            self.offer(ticket);
        } else if was == State::Waiting && ticket < self.unsent {
            self.passed.remove(&ticket);
            self.passed_keyless.remove(&ticket);
        }
        was
    }

    /// Makes a message that the search has passed a candidate again, if it may go.
    fn offer(&mut self, ticket: Ticket) {
        let slot = self.get(ticket);
        if ticket < self.unsent && slot.state == State::Waiting && !slot.blocked {
            match slot.lane {
                Lane::Keyless => self.passed_keyless.insert(ticket),
                Lane::Free | Lane::Key(_) => self.passed.insert(ticket),
            };
        }
    }

    fn next_to_go(&mut self, turn: &Turn) -> Option<Ticket> {
        let keyless = self.passed_keyless.first().filter(|_| turn.takes_keyless);
        if let Some(passed) = self.passed.first().into_iter().chain(keyless).min() {
            return Some(*passed);
        }
        self.unsent = self.unsent.max(self.front);
        while self.unsent < self.end() {
            let slot = self.get(self.unsent);
            if slot.state == State::Waiting {
                if !slot.blocked && (slot.lane != Lane::Keyless || turn.takes_keyless) {
                    return Some(self.unsent);
                } else if !turn.overtakes {
                    return None;
                }
            }
            self.unsent += 1;
            self.offer(self.unsent - 1);
        }
        None
    }

    /// Puts one batch in flight, and copies its messages to `batch`.
    pub fn take(&mut self, turn: &Turn, batch: &mut Vec<Message>) -> Vec<Ticket> {
        let mut tickets = Vec::new();
        while tickets.len() < turn.max
            && let Some(ticket) = self.next_to_go(turn)
        {
            let company = self.get(ticket).company;
            if company > Company::Any && !tickets.is_empty()
                || company == Company::None && !turn.is_alone
            {
                break;
            }
            self.set(ticket, State::InFlight);
            let slot = self.slot(ticket);
            slot.batch = turn.number;
            batch.push(slot.parcel.message.clone());
            tickets.push(ticket);
            if company > Company::Any {
                break;
            }
        }
        tickets
    }

    /// Drops the finished messages at the front, and returns the position of the last.
    pub fn shorten(&mut self) -> Option<Position> {
        let mut last = None;
        while let Some(slot) = self.slots.pop_front_if(|slot| slot.state == State::Done) {
            self.front += 1;
            self.bytes -= slot.parcel.message.weight();
            last = Some(slot.parcel.message.position);
        }
        last
    }

    fn next_with_key(&self, ticket: Ticket) -> Option<Ticket> {
        (self.get(ticket).next_with_key).filter(|next| *next < self.end())
    }

    pub fn release_key(&mut self, ticket: Ticket) {
        match (self.get(ticket).lane, self.next_with_key(ticket)) {
            (_, Some(next)) => {
                self.slot(next).blocked = false;
                self.offer(next);
            }
            (Lane::Key(key), None) => drop(self.last_with_key.remove(&key)),
            (Lane::Free | Lane::Keyless, None) => {}
        }
    }

    /// Holds a message and the later ones of its key, which leave their lane. Returns them in order.
    pub fn withdraw(&mut self, first: Ticket) -> Vec<Ticket> {
        let tickets = std::iter::successors(Some(first), |ticket| self.next_with_key(*ticket));
        let (tickets, was_blocked) = (Vec::from_iter(tickets), self.get(first).blocked);
        if let Lane::Key(key) = self.get(first).lane {
            self.last_with_key.remove(&key);
        }
        for ticket in &tickets {
            self.set(*ticket, State::Held);
            let slot = self.slot(*ticket);
            (slot.lane, slot.next_with_key) = (Lane::Free, None);
        }
        if was_blocked {
            self.line_up();
        }
        tickets
    }

    /// Works out afresh who waits for whom.
    pub fn line_up(&mut self) {
        self.unsent = self.front;
        self.passed.clear();
        self.passed_keyless.clear();
        self.last_with_key.clear();
        for ticket in self.front..self.end() {
            if !matches!(self.get(ticket).state, State::Doubted | State::Done) {
                self.queue_for_key(ticket);
            }
        }
    }

    /// While nothing is in flight.
    pub fn change_lanes(&mut self, lane_of: impl Fn(&Message) -> Lane) {
        for slot in self.slots.iter_mut() {
            if matches!(slot.state, State::Waiting | State::Doubted) {
                slot.lane = lane_of(&slot.parcel.message);
            }
        }
        self.line_up();
    }

    pub fn rewind(&mut self) {
        for ticket in self.front..self.end() {
            self.slot(ticket).is_last_chance = false;
            if self.get(ticket).state == State::InFlight {
                self.set(ticket, State::Waiting);
            }
        }
    }

    /// Drops the waiting messages at the end.
    pub fn cut_off(&mut self) {
        let is_waiting = |slot: &mut Slot| slot.state == State::Waiting;
        while self.slots.pop_back_if(is_waiting).is_some() {}
        let end = self.end();
        self.unsent = self.unsent.min(end);
        self.passed.split_off(&end);
        self.passed_keyless.split_off(&end);
    }

    /// Drops every waiting message.
    pub fn abandon(&mut self) {
        for ticket in self.front..self.end() {
            if self.get(ticket).state == State::Waiting {
                self.set(ticket, State::Done);
            }
        }
        self.shorten();
    }
}
