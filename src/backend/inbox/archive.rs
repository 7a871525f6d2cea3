//! Reads back the event ids that an inbox holds.

use std::{borrow::Cow, time::Duration};

use async_trait::async_trait;
use uuid::Uuid;

use super::decode_line;
use crate::{
    backend::{Address, Archive, BlindSpot, Found},
    error::Result,
    format::Encoder,
    message::{Content, Message, Timestamp},
    pg::Connection,
};

pub struct Rows {
    pub connection: Connection,
    pub encoder: Encoder,
    pub inbox: String,
}

/// A column of type `uuid` gives an id back in its own spelling.
fn spelled(id: &str) -> Cow<'_, str> {
    Uuid::try_parse(id).map_or(id.into(), |uuid| uuid.to_string().into())
}

#[async_trait]
impl Archive for Rows {
    fn address(&self, message: &Message) -> Result<Address> {
        let bare = Message {
            content: Content::new(message.headers_json(), b"null"),
            ..message.clone()
        };
        let row = decode_line(&self.encoder, &bare)?.pop();
        Ok(Address {
            place: self.inbox.clone(),
            name: row.map_or_else(String::new, |row| spelled(&row.event_id).into_owned()),
        })
    }

    /// Reads all: an event that came before is not stored again.
    async fn read(
        &mut self,
        inbox: &str,
        _: Timestamp,
        found: Found<'_>,
    ) -> Result<Vec<BlindSpot>> {
        let connection = self.connection.with_deadline(None);
        let sql = "SELECT tide._inbox_rows(i), tide._check_inbox_is_trusted(i, 'read')::text,
                          least(nullif(processed_retention_hours, 0), nullif(dlq_retention_hours, 0))
                   FROM tide._open_inbox($1) i";
        let row = connection.row(sql, &[&inbox]).await?;
        let (view, hours): (&str, Option<i32>) = (row.get(0), row.get(2));
        let open =
            format!("BEGIN; DECLARE ids NO SCROLL CURSOR FOR SELECT event_id::text FROM {view}");
        connection.batch(&open).await?;
        loop {
            let rows = connection.rows("FETCH 5000 FROM ids", &[]).await?;
            if rows.is_empty() {
                break;
            }
            let ids = rows.iter().filter_map(|row| row.get::<_, Option<&str>>(0));
            ids.for_each(|id| found(0, &spelled(id)));
        }
        connection.batch("COMMIT").await?;
        Ok(Vec::from_iter(hours.map(|hours| BlindSpot {
            why: format!("inbox {inbox:?} removes finished rows after {hours} hours"),
            until: Timestamp::now().minus(Duration::from_hours(hours as u64)),
            oldest_of: None,
        })))
    }
}
