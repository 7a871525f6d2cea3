//! Reads streams back, through a consumer of its own that acknowledges nothing.

use std::time::Duration;

use async_nats::HeaderMap;
use async_trait::async_trait;
use futures_util::StreamExt;
use serde_json::{Value, json};

use super::{
    api::{self, limit},
    connection::{Connection, outage},
    streams,
};
use crate::{
    backend::{Address, Archive, BlindSpot, Found, shared::PATIENCE},
    error::{Error, Result, within},
    format::{Alphabet, Binding, Encoder, Format, Template},
    message::{Message, Timestamp},
};

const BATCH: u64 = 4096;
const BATCH_BYTES: usize = 4 << 20;

pub struct Streams {
    pub connection: Connection,
    pub encoder: Encoder,
    pub subject: Template,
    /// One for all of the pipeline's subjects, unless their first word varies.
    pub filter: Option<String>,
    pub stream: Option<String>,
}

#[async_trait]
impl Archive for Streams {
    fn address(&self, message: &Message) -> Result<Address> {
        let event = self.encoder.event(message);
        let subject = self.subject.render(&event, Alphabet::Nats);
        Ok(Address {
            name: (self.encoder).identity_of(&event.record(Binding::Nats, &subject)),
            place: (self.filter.clone()).unwrap_or_else(|| streams::filter_for(subject)),
        })
    }

    async fn read(
        &mut self,
        filter: &str,
        since: Timestamp,
        found: Found<'_>,
    ) -> Result<Vec<BlindSpot>> {
        let names = match &self.stream {
            Some(name) => vec![name.clone()],
            None => (streams::storing(&self.connection, filter).await).map_err(|it| it.error)?,
        };
        let mut blind_spots = Vec::new();
        for (part, name) in (0..).zip(names) {
            let info = streams::info(&self.connection, &name).await;
            let info = info.map_err(|failure| failure.error)?;
            if info.is_null() {
                continue;
            } else if info["config"]["retention"] != "limits" {
                // A reader of such a stream takes part in deleting from it.
                let why = format!("stream {name:?} removes what its consumers have acknowledged");
                blind_spots.push(BlindSpot::everything(why));
                continue;
            }
            (self.read_stream(&name, &info, filter, since, |name| found(part, name))).await?;
            let info = streams::info(&self.connection, &name).await;
            blind_spots.extend(blind_spot(&info.map_err(|failure| failure.error)?, part));
        }
        Ok(blind_spots)
    }
}

impl Streams {
    async fn read_stream(
        &self,
        stream: &str,
        info: &Value,
        filter: &str,
        since: Timestamp,
        mut found: impl FnMut(&str),
    ) -> Result<()> {
        let (connection, client) = (&self.connection, &self.connection.client);
        let consumer = format!("pg-tide-verify-{:x}", fastrand::u64(..));
        let mut config = json!({
            "name": consumer, "ack_policy": "none", "mem_storage": true, "num_replicas": 1,
            "deliver_policy": "by_start_time", "opt_start_time": since.to_string(),
            "headers_only": self.encoder.format != Format::PgTide,
            "inactive_threshold": (PATIENCE * 6).as_nanos() as u64,
        });
        if info["config"]["subject_transform"].is_null() {
            config["filter_subject"] = filter.into();
        }
        let request = json!({"stream_name": stream, "config": config});
        let create = format!("CONSUMER.CREATE.{stream}.{consumer}");
        let made = api::call(connection, &create, &request).await;
        let mut left = made.map_err(|failure| failure.error)?["num_pending"].as_u64();

        let next = format!("{}.CONSUMER.MSG.NEXT.{stream}.{consumer}", connection.api);
        let most_bytes = BATCH_BYTES + client.max_payload();
        let mut received = 0;
        while let Some(wanted) = left.filter(|left| *left > 0).map(|left| left.min(BATCH)) {
            let inbox = client.new_inbox();
            let mut replies = client.subscribe(inbox.clone()).await.map_err(outage)?;
            let pull = json!({"batch": wanted, "max_bytes": most_bytes, "no_wait": true});
            let pulling = client.publish_with_reply(next.clone(), inbox, pull.to_string().into());
            pulling.await.map_err(outage)?;
            for _ in 0..wanted {
                let reply = within(PATIENCE, "reading from JetStream", async {
                    tokio::select! {
                        Some(reply) = replies.next() => Ok(reply),
                        error = connection.lost() => Err(error),
                        error = connection.denied(&next) => Err(error),
                    }
                });
                let reply = reply.await?;
                let said = reply.description.as_deref().unwrap_or_default();
                match reply.status.map(|status| status.as_u16()) {
                    None | Some(200) => {}
                    // The rest have expired meanwhile.
                    Some(404) => left = None,
                    Some(408) => {}
                    Some(409) if said.contains("MaxBytes") || said.contains("Completed") => {}
                    Some(code) => return Err(Error::outage(format!("JetStream: {code} {said}"))),
                }
                let Some(delivery) = reply.reply.as_deref() else {
                    break;
                };
                received += 1;
                if consumer_sequence(delivery) != Some(received) {
                    let error = Error::outage("a message was lost on its way from JetStream");
                    return Err(error.with_fix("run the command again"));
                }
                left = left.map(|left| left - 1);
                let name = (reply.headers.as_ref()).and_then(|it| self.name(it, &reply.payload));
                name.iter().for_each(|name| found(name));
            }
        }
        let delete = format!("CONSUMER.DELETE.{stream}.{consumer}");
        // It also goes by itself.
        let _ = api::call(connection, &delete, &Value::Null).await;
        Ok(())
    }

    /// Another pipeline may send the same outbox into the same stream.
    fn name(&self, headers: &HeaderMap, body: &[u8]) -> Option<String> {
        let id = headers.get(async_nats::header::NATS_MESSAGE_ID)?;
        let header = |name: &str| Some(headers.get(name)?.as_str().as_bytes());
        (self.encoder.has_made(id.as_str())).then(|| self.encoder.identity(header, body))?
    }
}

/// From `$JS.ACK.[domain.account.]stream.consumer.deliveries.stream sequence.consumer sequence…`.
fn consumer_sequence(reply: &str) -> Option<u64> {
    let index = if reply.split('.').count() > 9 { 8 } else { 6 };
    reply.split('.').nth(index)?.parse().ok()
}

/// A purge or a delete by hand is a loss, and no limit explains it.
fn blind_spot(info: &Value, part: u32) -> Option<BlindSpot> {
    let (config, state) = (&info["config"], &info["state"]);
    let name = &config["name"];
    // A subject that has lost messages to its limit still has that many.
    let is_reached = |most: u64| state["messages"].as_u64() >= Some(most);
    if limit(&config["max_msgs_per_subject"]).is_some_and(is_reached)
        && config["discard_new_per_subject"] != true
    {
        let why = format!("stream {name} keeps only the last messages of each subject");
        return Some(BlindSpot::everything(why));
    }
    let is_full = |most: &str, has: &str| {
        let (most, has) = (limit(&config[most]), state[has].as_u64());
        config["discard"] != "new" && most.zip(has).is_some_and(|(most, has)| has >= most / 2)
    };
    let max_age = match is_full("max_msgs", "messages") || is_full("max_bytes", "bytes") {
        true => None,
        false => Some(Duration::from_nanos(limit(&config["max_age"])?)),
    };
    let first_at = state["first_ts"]
        .as_str()
        .filter(|_| state["messages"] != 0);
    let first_at = first_at.and_then(|time| time.parse::<jiff::Timestamp>().ok());
    let first_at = first_at.map(|time| Timestamp(time.as_microsecond()));
    let why = format!("the limits of stream {name} have removed its oldest messages");
    (state["first_seq"].as_u64() > Some(1))
        .then(|| BlindSpot::trimmed(why, part, first_at, max_age))
}
