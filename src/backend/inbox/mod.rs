//! A sink that stores messages in an inbox, of this database or of another.

mod archive;
mod writer;

use std::sync::Arc;

use async_trait::async_trait;
use metrics::{Counter, counter};
pub use writer::{Verdict, Writer, blames_row, may_pass};

use super::{Acks, Archive, Backend, Destination, Flow, Host, Incoming, Order, Settings, Sink};
use crate::{
    error::Result,
    format::{
        Encoder, Format, Sender, body,
        decode::{self, Bodies},
    },
    message::{Content, Kind, Message},
    pg::{Connection, Target},
};

pub const BACKEND: Backend = Backend {
    names: &["inbox", "pg-inbox"],
    sink: Some(configure),
    source: None,
    source_on_every_relay: false,
};

struct Inbox {
    name: String,
    database: Target,
    encoder: Encoder,
    bodies: Bodies,
}

fn configure(
    settings: &mut Settings,
    mut encoder: Encoder,
    host: &Host,
) -> Result<Box<dyn Destination>> {
    let name = settings.required("inbox", "orders")?;
    let database = match settings.text("postgres_url")? {
        Some(url) => Target::foreign_with(&url, |path| host.secrets.path(path))
            .map_err(|error| error.context("config key \"postgres_url\""))?,
        None => host.database.clone(),
    };
    // Every format gives the same row, and this one keeps headers that are not text.
    encoder.format = Format::Native;
    Ok(Box::new(Inbox {
        name,
        database,
        encoder,
        bodies: settings.choice("body", Bodies::NAMES)?.unwrap_or_default(),
    }))
}

#[async_trait]
impl Destination for Inbox {
    fn describe(&self) -> String {
        format!("inbox {:?} at {}", self.name, self.database.describe())
    }

    fn flow(&self) -> Flow {
        Flow {
            max_batches_in_flight: 1,
            ..Flow::new(Order::Guarded)
        }
    }

    async fn connect(&self) -> Result<Box<dyn Sink>> {
        let connection = self.database.connect("inbox sink").await?;
        let pipeline = self.encoder.pipeline.clone();
        Ok(Box::new(InboxSink {
            writer: Arc::new(Writer::open(&connection, &self.name).await?),
            connection,
            encoder: self.encoder.clone(),
            bodies: self.bodies,
            duplicates: counter!(
                "pg_tide_relay_dedup_skipped_total", "pipeline" => pipeline, "direction" => "forward"
            ),
        }))
    }

    async fn probe(&self) -> Result<()> {
        self.connect().await.map(drop)
    }

    async fn archive(&self) -> Result<Option<Box<dyn Archive>>> {
        Ok(Some(Box::new(archive::Rows {
            connection: self.database.connect("verify").await?,
            encoder: self.encoder.clone(),
            inbox: self.name.clone(),
        })))
    }
}

struct InboxSink {
    connection: Connection,
    writer: Arc<Writer>,
    encoder: Encoder,
    bodies: Bodies,
    duplicates: Counter,
}

impl InboxSink {
    fn decode(&self, message: &Message) -> Result<Vec<decode::Row>> {
        if message.kind() == Kind::Json && self.bodies == Bodies::Json {
            return decode_line(&self.encoder, message);
        }
        // The payload goes around the line, which as base64 would exceed the limit on a body.
        let json = body::as_json(message);
        let json = json.as_deref().and_then(|json| str::from_utf8(json).ok());
        let payload = (message.kind() != Kind::Tombstone)
            .then(|| decode::published_payload(message.payload(), json, self.bodies))
            .transpose()?;
        let mut rows = decode_line(
            &self.encoder,
            &Message {
                content: Content::new(message.headers_json(), b"null"),
                ..message.clone()
            },
        )?;
        if let [row] = &mut rows[..] {
            row.payload = payload;
        }
        Ok(rows)
    }
}

fn decode_line(encoder: &Encoder, message: &Message) -> Result<Vec<decode::Row>> {
    let mut line = Vec::with_capacity(message.weight() + 256);
    encoder.write_line(message, &mut line);
    let incoming = Incoming {
        body: line.into(),
        source: encoder.outbox.clone(),
        sender: Sender::Outbox,
        ..Incoming::default()
    };
    decode::decode(&incoming, &decode::Rules::default())
}

#[async_trait]
impl Sink for InboxSink {
    async fn send(&mut self, batch: &[Message]) -> Acks {
        let mut rows = Vec::with_capacity(batch.len());
        let decode = |message| self.decode(message).map(|row| rows.extend(row));
        let mut results: Vec<Result<()>> = batch.iter().map(decode).collect();
        let (connection, writer) = (self.connection.clone(), self.writer.clone());
        let duplicates = self.duplicates.clone();
        Box::pin(async move {
            let verdicts = match writer.store(&connection, &rows).await {
                Ok(verdicts) => verdicts,
                Err(error) => return vec![Err(error); results.len()],
            };
            let decoded = results.iter_mut().filter(|result| result.is_ok());
            for (result, verdict) in decoded.zip(verdicts) {
                match verdict {
                    Verdict::Stored => {}
                    Verdict::Duplicate => duplicates.increment(1),
                    Verdict::Refused(error) => *result = Err(error),
                }
            }
            results
        })
    }
}
