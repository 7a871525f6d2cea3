//! One outbox's messages in commit order: from the live buffer while caught up, else from the table.

use std::{future::Future, sync::Arc, time::Duration};

use tokio::{
    task::JoinHandle,
    time::{Instant, sleep_until},
};

use super::live::{Cursor, Live, Subscription, Take};
use crate::{
    error::{Error, Result},
    message::{Message, OutboxId, Position},
};

/// About the most that one call of `Reader::next` gives.
pub const PAGE_BYTES: usize = 1 << 20;
/// Notifications wake a reader. This only bounds the damage if one were missed.
const IDLE_POLL: Duration = Duration::from_secs(5);
const SHORTEST_WAIT: Duration = Duration::from_millis(2);
const LONGEST_WAIT: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, PartialEq)]
pub enum Item {
    Message(Message),
    /// The ledger lists it, but someone deleted its row. It has no content.
    Gone(Message),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Row {
    Item(Item),
    /// Committed in the WAL, but not yet seen by snapshots.
    Invisible,
}

#[derive(Debug, Clone)]
pub struct Page {
    /// In the order of their positions.
    pub rows: Vec<Row>,
    /// The sequencer's epoch, read after the rows.
    pub epoch: i64,
    /// The last position that retention has removed.
    pub floor: Position,
}

/// The ledger joined with the message table.
pub trait Pages: Clone + Send + Sync + 'static {
    /// With `replicated`, only what the synchronous standbys have.
    fn read(
        &self,
        outbox: OutboxId,
        after: Position,
        replicated: bool,
    ) -> impl Future<Output = Result<Page>> + Send;
}

#[derive(Debug)]
pub enum Next {
    Items(Vec<Item>),
    /// Drop everything that the reader gave, and start again from the stored checkpoint.
    Stale,
}

pub struct Reader<P> {
    pages: P,
    subscription: Arc<Subscription>,
    outbox: OutboxId,
    wait_visible: bool,
    /// A task of its own, because a query that nobody polls would block its shared connection.
    reading: Option<(Position, JoinHandle<Result<Page>>)>,
    /// The table had nothing; do not ask again before this, unless woken.
    rest_until: Option<Instant>,
    invisible_wait: Duration,
}

impl<P: Pages> Reader<P> {
    pub fn new(pages: P, live: &Live, from: &Cursor) -> Self {
        Self {
            pages,
            subscription: Arc::new(live.subscribe(from)),
            outbox: from.outbox,
            wait_visible: from.wait_visible,
            reading: None,
            rest_until: None,
            invisible_wait: SHORTEST_WAIT,
        }
    }

    /// Tells how far a checkpoint may go.
    pub fn subscription(&self) -> Arc<Subscription> {
        self.subscription.clone()
    }

    /// Waits for at least one item. Cancelling it loses nothing.
    pub async fn next(&mut self) -> Result<Next> {
        loop {
            if let Some((after, reading)) = &mut self.reading {
                let (after, page) = (*after, reading.await);
                self.reading = None;
                let page = page.map_err(|error| Error::outage(error.to_string()))??;
                match self.accept(after, page)? {
                    Next::Items(items) if items.is_empty() => {}
                    next => return Ok(next),
                }
            }

            let mut items = Vec::new();
            let receive = |message| items.push(Item::Message(message));
            match self.subscription.take(PAGE_BYTES, receive) {
                Take::Taken => return Ok(Next::Items(items)),
                Take::Stale => return Ok(Next::Stale),
                Take::Wait => {
                    self.rest_until = None;
                    self.subscription.woken().await;
                }
                Take::ReadTable(after) => self.read_table(after).await,
            }
        }
    }

    async fn read_table(&mut self, after: Position) {
        if let Some(until) = self.rest_until {
            tokio::select! {
                biased;
                () = sleep_until(until) => {}
                // No notification tells when a row becomes visible.
                () = self.subscription.woken(), if self.invisible_wait == SHORTEST_WAIT => {}
            }
            self.rest_until = None;
            return;
        }
        let (pages, outbox, replicated) = (self.pages.clone(), self.outbox, self.wait_visible);
        let read = async move { pages.read(outbox, after, replicated).await };
        self.reading = Some((after, tokio::spawn(read)));
    }

    fn accept(&mut self, after: Position, page: Page) -> Result<Next> {
        let is_empty = page.rows.is_empty();
        let mut through = after;
        let mut items = Vec::with_capacity(page.rows.len());
        for row in page.rows {
            let Row::Item(item) = row else { break };
            let (Item::Message(message) | Item::Gone(message)) = &item;
            if message.position != through.next() {
                return Err(missing(through));
            }
            through = message.position;
            items.push(item);
        }
        if items.is_empty() && page.floor > after {
            return Err(missing(after));
        }
        if !self.subscription.pass(page.epoch, through) {
            return Ok(Next::Stale);
        }

        if items.is_empty() && !is_empty {
            self.rest_until = Some(Instant::now() + self.invisible_wait);
            self.invisible_wait = LONGEST_WAIT.min(self.invisible_wait * 2);
        } else {
            self.rest_until = is_empty.then(|| Instant::now() + IDLE_POLL);
            self.invisible_wait = SHORTEST_WAIT;
        }
        Ok(Next::Items(items))
    }
}

fn missing(after: Position) -> Error {
    Error::config(
        format!("the ledger no longer holds position {}", after.next().0),
        "move the pipeline to what is left: SELECT tide.relay_seek('NAME', p_to => 'start');",
    )
}
