//! Pages of messages from PostgreSQL.

use std::{
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::BytesMut;
use futures_util::future::select_all;
use tokio_postgres::types::PgLsn;

use super::reader::{Item, PAGE_BYTES, Page, Pages, Row};
use crate::{
    error::{Error, Result},
    message::{Content, Kind, Lsn, Message, MessageId, OutboxId, Position, Timestamp},
    pg::{Connection, Target},
};

const PAGE_ROWS: i32 = 2048;
const CONNECTIONS: usize = 2;

/// A few connections that all of a relay's readers share.
///
/// They are never reopened. A server that has restarted may have lost the end of the ledger and
/// numbered it differently since, so a reader must not outlive the server that it began with.
#[derive(Clone)]
pub struct Table(Arc<[Arc<Connection>]>);

impl Table {
    pub async fn connect(target: &Target) -> Result<Self> {
        let mut connections = Vec::new();
        for _ in 0..CONNECTIONS {
            connections.push(Arc::new(target.connect("reader").await?));
        }
        Ok(Self(connections.into()))
    }

    /// The connection with the fewest calls in progress, so that a long replay delays nobody.
    pub fn connection(&self) -> Arc<Connection> {
        let idlest = self.0.iter().min_by_key(|shared| Arc::strong_count(shared));
        idlest.expect("there are connections").clone()
    }

    pub async fn lost(&self) -> Error {
        let closed = self.0.iter().map(|shared| Box::pin(shared.closed()));
        select_all(closed).await.0
    }
}

impl Pages for Table {
    async fn read(&self, outbox: OutboxId, after: Position, replicated: bool) -> Result<Page> {
        let connection = self.connection();
        let rows = connection
            .rows(
                "SELECT position, id, lsn, state, created_at, headers::text,
                        CASE kind WHEN 'json' THEN payload::text END, kind, body
                 FROM tide._page($1, $2, $3, $4, $5)",
                &[
                    &outbox.0,
                    &after.0,
                    &PAGE_ROWS,
                    &(PAGE_BYTES as i64),
                    &replicated,
                ],
            )
            .await?;
        let sql = "SELECT epoch, tide._floor($1) FROM tide.sequencer";
        let state = connection.row(sql, &[&outbox.0]).await?;

        let mut arena = BytesMut::new();
        Ok(Page {
            rows: rows.iter().map(|row| parse(row, &mut arena)).collect(),
            epoch: state.get(0),
            floor: Position(state.get(1)),
        })
    }
}

fn parse(row: &tokio_postgres::Row, arena: &mut BytesMut) -> Row {
    let text = |column| row.get::<_, Option<&str>>(column).unwrap_or_default();
    let created_at = Timestamp::from(row.get::<_, Option<SystemTime>>(4).unwrap_or(UNIX_EPOCH));
    let kind = Kind::named(text(7)).unwrap_or_default();
    let payload = (row.get::<_, Option<&[u8]>>(8)).unwrap_or(text(6).as_bytes());
    let message = Message {
        position: Position(row.get(0)),
        id: MessageId(row.get(1)),
        lsn: Lsn(row.get::<_, PgLsn>(2).into()),
        created_at,
        committed_at: created_at,
        content: Content::in_arena(arena, text(5).as_bytes(), payload).of_kind(kind),
    };
    match text(3) {
        "present" => Row::Item(Item::Message(message)),
        "gone" => Row::Item(Item::Gone(message)),
        _ => Row::Invisible,
    }
}
