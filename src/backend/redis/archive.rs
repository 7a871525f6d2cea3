//! Reads streams back by their ranges, which no consumer group notices.

use async_trait::async_trait;
use redis::Value;

use super::{
    node::Node,
    reply::{bytes, items, member, outage, text},
    routes::Routes,
    server::{BODY, Server},
};
use crate::{
    backend::{Address, Archive, BlindSpot, Found, shared::PATIENCE},
    error::{Result, within},
    format::{Alphabet, Binding, Encoder, Template},
    message::{Message, Timestamp},
};

const PAGE_BYTES: usize = 1 << 20;
const PAGE_ENTRIES: usize = 1000;

pub struct Streams {
    pub server: Server,
    pub routes: Routes,
    pub encoder: Encoder,
    pub stream: Template,
    pub maxlen: Option<u64>,
}

async fn call(node: &mut Node, command: &mut redis::Cmd) -> Result<Value> {
    let answer = async { (command.query_async(&mut node.connection).await).map_err(outage) };
    within(PATIENCE, "reading from Redis", answer).await
}

/// Its milliseconds and its number among those.
fn parse_id(id: &str) -> Option<(u64, u64)> {
    let (millis, number) = id.split_once('-')?;
    Some((millis.parse().ok()?, number.parse().ok()?))
}

#[async_trait]
impl Archive for Streams {
    fn address(&self, message: &Message) -> Result<Address> {
        let event = self.encoder.event(message);
        let place = self.stream.render(&event, Alphabet::Name);
        let name = (self.encoder).identity_of(&event.record(Binding::Plain, &place));
        Ok(Address { place, name })
    }

    async fn read(
        &mut self,
        stream: &str,
        since: Timestamp,
        found: Found<'_>,
    ) -> Result<Vec<BlindSpot>> {
        let node = &mut self.routes.node(&self.server, stream).await?;
        let info = match call(node, redis::cmd("XINFO").arg("STREAM").arg(stream)).await {
            Err(error) if error.message().contains("no such key") => return Ok(Vec::new()),
            info => info?,
        };
        let end = member(&info, "last-generated-id").unwrap_or_else(|| "+".into());
        let (mut start, mut count, mut first_at) = ((since.0.max(0) as u64 / 1000, 0), 1, None);
        loop {
            let mut range = redis::cmd("XRANGE");
            range.arg(stream).arg(format!("{}-{}", start.0, start.1));
            let entries = items(call(node, range.arg(&end).arg("COUNT").arg(count)).await?);
            if entries.is_empty() {
                break;
            }
            let mut largest = 1;
            for entry in entries {
                let mut parts = items(entry).into_iter();
                let id = parts.next().and_then(|id| parse_id(&text(id)));
                let (millis, number) = id.unwrap_or((u64::MAX, u64::MAX));
                first_at.get_or_insert(Timestamp((millis as i64).saturating_mul(1000)));
                start = (millis, number.saturating_add(1));
                let fields = Vec::from_iter(parts.flat_map(items).map(bytes));
                largest = largest.max(fields.iter().map(Vec::len).sum());
                let field = |name: &str| {
                    let mut pairs = fields.chunks_exact(2);
                    Some(&pairs.find(|pair| pair[0] == name.as_bytes())?[1][..])
                };
                if let Some(name) = (self.encoder).identity(field, field(BODY).unwrap_or_default())
                {
                    found(0, &name);
                }
            }
            count = (PAGE_BYTES / largest).clamp(1, PAGE_ENTRIES.min(count * 4));
        }

        // XDEL leaves its mark from Redis 7 on, and trimming leaves none.
        let number = |name| member(&info, name).and_then(|it| it.parse::<u64>().ok());
        let is_full = self.maxlen.is_some() && number("length") >= self.maxlen;
        let has_lost_some = number("entries-added").map(|added| Some(added) > number("length"));
        let is_trimmed = match member(&info, "max-deleted-entry-id").as_deref() {
            Some("0-0") => has_lost_some == Some(true),
            _ => is_full && has_lost_some != Some(false),
        };
        let why = format!("stream {stream:?} has been trimmed");
        Ok(Vec::from_iter(
            is_trimmed.then(|| BlindSpot::trimmed(why, 0, first_at, None)),
        ))
    }
}
