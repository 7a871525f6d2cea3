//! Follows an outbox from the table, with no slot and no offset.

use std::time::SystemTime;

use tracing::warn;

use crate::{
    error::{Error, Result},
    ledger::{
        Table,
        live::{Cursor, Live},
        reader::{Item, Next, Reader},
    },
    message::{Message, OutboxId, Position},
    pg::{Connection, Target},
};

pub enum Start {
    Last(i64),
    Time(SystemTime),
}

pub struct Tail {
    reader: Reader<Table>,
    connection: Connection,
    position: Position,
    /// The last position when the tail was opened.
    head: Position,
}

impl Tail {
    pub async fn open(
        target: &Target,
        connection: Connection,
        outbox: &str,
        start: Start,
    ) -> Result<Self> {
        let live = Live::default();
        let announcer = live.clone();
        connection.on_notification(move |_, outbox| announcer.announce(outbox));
        connection.batch("LISTEN tide_outbox_new").await?;

        let (last, time) = match start {
            Start::Last(count) => (Some(count), None),
            Start::Time(time) => (None, Some(time)),
        };
        let sql = "SELECT id, tide._head(id), tide._sequencer_is_running(),
                          greatest(tide._floor(id),
                                   coalesce(tide._head(id) - $2, tide._position_before(id, $3)))
                   FROM tide._outbox_id($1) id";
        let row = connection.row(sql, &[&outbox, &last, &time]).await?;
        if !row.get::<_, bool>(2) {
            warn!("no relay is running, so new messages show only once one starts");
        }
        let position = Position(row.get(3));
        let cursor = table_cursor(OutboxId(row.get(0)), outbox, position, false);
        Ok(Self {
            reader: Reader::new(Table::connect(target).await?, &live, &cursor),
            connection,
            position,
            head: Position(row.get(1)),
        })
    }

    /// Whether it has given all that there was when it was opened.
    pub fn has_caught_up(&self) -> bool {
        self.position >= self.head
    }

    /// Waits for more. Messages whose rows were deleted by hand are left out.
    pub async fn next(&mut self) -> Result<Vec<Message>> {
        let next = tokio::select! {
            next = self.reader.next() => next.map_err(overtaken)?,
            error = self.connection.closed() => return Err(error),
        };
        let Next::Items(items) = next else {
            return Err(
                Error::outage("the outbox was renumbered").with_fix("run the command again")
            );
        };
        self.position.0 += items.len() as i64;
        let present = items.into_iter().filter_map(|item| match item {
            Item::Message(message) => Some(message),
            Item::Gone(_) => None,
        });
        Ok(present.collect())
    }
}

/// For a reader that no sequencer feeds. It follows only the ledger, so any epoch will do.
pub(super) fn table_cursor(
    outbox: OutboxId,
    name: &str,
    position: Position,
    wait_visible: bool,
) -> Cursor {
    Cursor {
        outbox,
        outbox_name: name.to_owned(),
        position,
        epoch: 0,
        wait_visible,
    }
}

/// The reader's own advice is for a pipeline, which retention never overtakes.
pub(super) fn overtaken(error: Error) -> Error {
    match error.fix().is_some_and(|fix| fix.contains("relay_seek")) {
        true => error.with_fix("retention has removed it meanwhile; run the command again"),
        false => error,
    }
}
