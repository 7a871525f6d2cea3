//! Parked keys, as far as a pipeline keeps them in memory. Their messages are in the database.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    time::Duration,
};

use tokio::time::Instant;

use super::{
    progress::{Change, Failure, Progress},
    window::{Lane, Place, Ticket, Window},
};
use crate::error::Result;

/// With more keys than this, the database is asked about those of each page.
const REMEMBERED: usize = 100_000;
/// Changes wait this long for others, since each write holds up sending.
const STORE_DELAY: Duration = Duration::from_millis(50);

pub struct Parking {
    /// The lanes of the parked keys; with `is_partial`, only those met since the last write.
    keys: HashSet<u64>,
    is_partial: bool,
    /// Lanes that have messages in the window, with how many, or whose end there is not stored yet.
    busy: HashMap<u64, usize>,
    /// How many may be busy.
    room: usize,
    /// Messages that the window holds until they are stored, each with its lane.
    arriving: Vec<(Ticket, u64)>,
    changes: BTreeMap<u64, Change>,
    store_at: Option<Instant>,
    /// When a lane that is not busy is due. `None` if there is no such lane.
    look_at: Option<Instant>,
}

impl Parking {
    pub async fn load(progress: &impl Progress, room: usize) -> Result<Self> {
        let (keys, is_empty) = progress.parked_keys(REMEMBERED + 1).await?;
        let is_partial = keys.len() > REMEMBERED;
        Ok(Self {
            keys: keys.into_iter().filter(|_| !is_partial).collect(),
            is_partial,
            busy: HashMap::new(),
            room,
            arriving: Vec::new(),
            changes: BTreeMap::new(),
            store_at: None,
            look_at: (!is_empty).then(Instant::now),
        })
    }

    pub fn is_empty(&self) -> bool {
        self.look_at.is_none() && self.store_at.is_none() && self.busy.is_empty()
    }

    /// Makes sure that `has` knows about these keys.
    pub async fn ask_about(
        &mut self,
        progress: &impl Progress,
        keys: impl Iterator<Item = u64>,
    ) -> Result<()> {
        if self.is_partial {
            // Those that are not stored yet are known only here.
            if self.store_at.is_none() {
                self.keys.clear();
            }
            let keys = Vec::from_iter(keys);
            self.keys.extend(progress.parked_among(&keys).await?);
        }
        Ok(())
    }

    pub fn has(&self, key: impl FnOnce() -> Option<u64>) -> Option<u64> {
        match self.keys.is_empty() {
            true => None,
            false => key().filter(|key| self.keys.contains(key)),
        }
    }

    fn store_within(&mut self, delay: Duration) {
        let at = Instant::now() + delay;
        self.store_at = Some(self.store_at.map_or(at, |earlier| earlier.min(at)));
    }

    /// Parks a held message at the end of a lane.
    pub fn add(&mut self, ticket: Ticket, lane: u64) {
        self.arriving.push((ticket, lane));
        self.store_within(STORE_DELAY);
    }

    /// Later messages with this key are parked too.
    pub fn add_key(&mut self, key: u64) {
        self.keys.insert(key);
    }

    /// A message of the lane has failed.
    pub fn set_back(&mut self, lane: u64, failure: Failure) {
        self.changes.entry(lane).or_default().failure = Some(failure);
        self.store_within(STORE_DELAY);
    }

    /// What was fetched of a lane has been taken out of the window unsent.
    pub fn leave_window(&mut self, lane: u64) {
        self.busy.entry(lane).and_modify(|messages| *messages = 0);
    }

    /// A parked message has been delivered or dead-lettered.
    pub fn pass(&mut self, place: &Place) {
        self.changes.entry(place.lane).or_default().passed = place.ordinal;
        let left = self.busy.entry(place.lane).or_insert(1);
        *left -= 1;
        let delay = if *left == 0 {
            Duration::ZERO
        } else {
            STORE_DELAY
        };
        self.store_within(delay);
    }

    pub fn look_now(&mut self) {
        if !self.is_empty() {
            self.look_at = Some(Instant::now());
        }
    }

    fn next_look(&self, window: &Window) -> Option<Instant> {
        let has_room = self.busy.len() < self.room && window.has_room_for_retries();
        self.look_at.filter(|_| has_room)
    }

    /// When `store` or `fetch` has something to do.
    pub fn due(&self, window: &Window, fetches: bool) -> Option<Instant> {
        let look_at = self.next_look(window).filter(|_| fetches);
        self.store_at.into_iter().chain(look_at).min()
    }

    /// Writes what is due, or with `at_once` everything. Returns false if the pipeline has a new owner.
    pub async fn store(
        &mut self,
        progress: &impl Progress,
        window: &mut Window,
        at_once: bool,
    ) -> Result<bool> {
        let is_in_the_way = !window.has_room() && !self.arriving.is_empty();
        let is_due = |at: &mut Instant| at_once || is_in_the_way || *at <= Instant::now();
        if self.store_at.take_if(is_due).is_none() {
            return Ok(true);
        }
        let message = |(ticket, lane): &(Ticket, u64)| (*lane, &window.parcel(*ticket).message);
        let messages = Vec::from_iter(self.arriving.iter().map(message));
        let Some(emptied) = progress.park(&messages, &self.changes).await? else {
            return Ok(false);
        };
        (self.arriving.drain(..)).for_each(|(ticket, _)| window.finish(ticket));
        for lane in emptied {
            self.keys.remove(&lane);
        }
        if self.keys.len() > REMEMBERED {
            (self.keys, self.is_partial) = (HashSet::new(), true);
        }
        self.busy.retain(|_, messages| *messages > 0);
        if !std::mem::take(&mut self.changes).is_empty() || self.look_at.is_none() {
            self.look_at = Some(Instant::now());
        }
        Ok(true)
    }

    /// Puts into the window what is due, and returns the tickets.
    pub async fn fetch(
        &mut self,
        progress: &impl Progress,
        window: &mut Window,
    ) -> Result<Vec<Ticket>> {
        if self.next_look(window).is_none_or(|at| at > Instant::now()) {
            return Ok(Vec::new());
        }
        // A lane with changes that are not stored looks other than it is.
        let busy = Vec::from_iter(self.busy.keys().chain(self.changes.keys()).copied());
        let due = (progress.due_parked(&busy, self.room - self.busy.len())).await?;
        self.look_at = due.next.map(|wait| Instant::now() + wait);
        let mut tickets = Vec::new();
        for parcel in due.parcels {
            let lane = parcel.place().map_or(0, |place| place.lane);
            *self.busy.entry(lane).or_default() += 1;
            tickets.push(window.push(parcel, Lane::Key(lane)));
        }
        if self.is_empty() {
            (self.keys, self.is_partial) = (HashSet::new(), false);
        }
        Ok(tickets)
    }
}
