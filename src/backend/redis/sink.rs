//! Appends each batch to its streams in one transaction, or on a cluster in one for each slot.

use std::{collections::BTreeMap, sync::Arc};

use async_trait::async_trait;
use futures_util::future::join_all;
use redis::{Pipeline, Value};

use super::{
    archive::Streams,
    node::{Address, Node, replicas},
    reply::{items, outage},
    risks,
    routes::Routes,
    server::{BODY, Server},
};
use crate::{
    backend::{
        Acks, Archive, Destination, Flow, Host, Order, Risk, Settings, Sink,
        shared::{self, PATIENCE},
    },
    error::{Error, Fault, Result},
    format::{Alphabet, Binding, Encoder, Template},
    message::Message,
};

struct Config {
    server: Server,
    encoder: Encoder,
    stream: Template,
    maxlen: Option<u64>,
    /// How many must have an entry before it counts. Without it, one if the primary has any.
    replicas: Option<usize>,
}

pub fn configure(
    settings: &mut Settings,
    encoder: Encoder,
    host: &Host,
) -> Result<Box<dyn Destination>> {
    Ok(Box::new(Arc::new(Config {
        server: Server::read(settings, host)?,
        stream: shared::subject(settings, "stream", &encoder, Alphabet::Name)?,
        maxlen: settings.number("maxlen", 1..=i64::MAX as u64)?,
        replicas: settings.number("replicas", 0..=100)?,
        encoder,
    })))
}

#[async_trait]
impl Destination for Arc<Config> {
    fn describe(&self) -> String {
        let stream = self.stream.describe(&self.encoder, Alphabet::Name);
        format!("{} stream {stream}", self.server.address)
    }

    fn flow(&self) -> Flow {
        // Redis goes on after a failed command. But a transaction fails or succeeds as a whole
        // for each stream, and with one batch in flight nothing can overtake it.
        Flow {
            max_batches_in_flight: 1,
            ..Flow::new(Order::Guarded)
        }
    }

    async fn connect(&self) -> Result<Box<dyn Sink>> {
        let routes = Routes::open(&self.server).await?;
        Ok(Box::new(Appender(self.clone(), routes)))
    }

    async fn probe(&self) -> Result<()> {
        self.server.enter().await.map(drop)
    }

    async fn archive(&self) -> Result<Option<Box<dyn Archive>>> {
        Ok(Some(Box::new(Streams {
            routes: Routes::open(&self.server).await?,
            server: self.server.clone(),
            encoder: self.encoder.clone(),
            stream: self.stream.clone(),
            maxlen: self.maxlen,
        })))
    }

    async fn risks(&self) -> Result<Vec<Risk>> {
        let (stream, _) = self.stream.prefix(&self.encoder, Alphabet::Name);
        let mut routes = Routes::open(&self.server).await?;
        let mut node = routes.node(&self.server, &stream).await?;
        let mut found = risks::of_server(&mut node).await;
        if self.replicas.is_none() {
            found.extend(risks::of_rights(&mut node, self.server.has_sentinels()).await);
        }
        Ok(found)
    }
}

struct Appender(Arc<Config>, Routes);

/// What one node gets of a batch.
struct Share {
    node: Node,
    commands: Pipeline,
    /// For each transaction, the places of its messages in the batch.
    transactions: Vec<Vec<usize>>,
}

#[async_trait]
impl Sink for Appender {
    async fn send(&mut self, batch: &[Message]) -> Acks {
        let (count, replicas) = (batch.len(), self.0.replicas);
        let shares = match self.share_out(batch).await {
            Ok(shares) => shares,
            Err(error) => return shared::settled(vec![Err(error); count]),
        };
        Box::pin(async move {
            let runs = shares.into_values().map(|share| share.run(replicas));
            let mut results = join_all(runs).await.concat();
            results.sort_by_key(|(index, _)| *index);
            results.into_iter().map(|(_, result)| result).collect()
        })
    }
}

impl Appender {
    async fn share_out(&mut self, batch: &[Message]) -> Result<BTreeMap<Address, Share>> {
        let Self(config, routes) = self;
        let mut slots = BTreeMap::<u16, Vec<_>>::new();
        for (index, message) in batch.iter().enumerate() {
            let event = config.encoder.event(message);
            let stream = config.stream.render(&event, Alphabet::Name);
            let record = event.record(Binding::Plain, &stream);
            slots
                .entry(routes.slot(&stream))
                .or_default()
                .push((index, stream, record));
        }
        let mut shares = BTreeMap::new();
        for entries in slots.into_values() {
            let node = routes.node(&config.server, &entries[0].1).await?;
            let share = shares.entry(node.address.clone()).or_insert_with(|| Share {
                node,
                commands: Pipeline::new(),
                transactions: Vec::new(),
            });
            share
                .transactions
                .push(entries.iter().map(|entry| entry.0).collect());
            let commands = share.commands.cmd("MULTI");
            for (_, stream, record) in entries {
                commands.cmd("XADD").arg(stream);
                if let Some(maxlen) = config.maxlen {
                    commands.arg("MAXLEN").arg("~").arg(maxlen);
                }
                commands.arg("*").arg(BODY).arg(&record.body[..]);
                for (name, value) in &record.headers {
                    let name = if name == BODY { "x-payload" } else { name };
                    commands.arg(name).arg(value.as_bytes());
                }
            }
            commands.cmd("EXEC");
        }
        Ok(shares)
    }
}

impl Share {
    async fn run(mut self, replicas: Option<usize>) -> Vec<(usize, Result<()>)> {
        let results = self.append(replicas).await.unwrap_or_else(|error| {
            let error = match error.message().contains("invalid bulk length") {
                true => error
                    .with_fault(Fault::Batch)
                    .about_size()
                    .with_fix("raise proto-max-bulk-len"),
                false => error,
            };
            vec![Err(error); self.transactions.iter().map(Vec::len).sum()]
        });
        self.transactions
            .into_iter()
            .flatten()
            .zip(results)
            .collect()
    }

    async fn append(&mut self, wanted: Option<usize>) -> Result<Vec<Result<()>>> {
        let asks_role = wanted.is_none() && self.node.may_wait();
        if asks_role {
            self.commands.cmd("ROLE");
        }
        let answers = self
            .commands
            .ignore_errors()
            .query_async::<Vec<Value>>(&mut self.node.connection);
        let mut answers = answers.await.map_err(outage)?.into_iter();
        let mut results = Vec::new();
        for messages in &self.transactions {
            results.extend(verdicts(
                answers.by_ref().take(messages.len() + 2).collect(),
                messages.len(),
            ));
        }
        let online = match answers.next() {
            Some(Value::ServerError(error)) => self.node.note_refusal(error.into()).map(|()| 0)?,
            Some(role) => {
                replicas(role).ok_or_else(|| Error::outage("Redis is no longer the primary"))?
            }
            None => 0,
        };
        let needed = wanted.unwrap_or(online.min(1));
        if needed > 0 && results.iter().any(Result::is_ok) {
            self.replicate(needed, wanted.is_some()).await?;
        }
        Ok(results)
    }

    /// A replica that takes over has only what reached it.
    async fn replicate(&mut self, needed: usize, is_demanded: bool) -> Result<()> {
        let mut wait = redis::cmd("WAIT");
        wait.arg(needed).arg(PATIENCE.as_millis() as u64 / 2);
        match wait.query_async::<usize>(&mut self.node.connection).await {
            Ok(count) if count >= needed => Ok(()),
            Ok(count) => Err(Error::outage(format!(
                "Redis: {count} of {needed} replicas confirmed the entries"
            ))
            .with_fix("mend the replicas, or lower \"replicas\"")),
            Err(error) if is_demanded => Err(outage(error)),
            Err(error) => self.node.note_refusal(error),
        }
    }
}

/// From the answers to `MULTI`, each `XADD` and `EXEC`. An entry was stored if it was given an id.
fn verdicts(mut answers: Vec<Value>, count: usize) -> Vec<Result<()>> {
    let failure = |answer: &Value| match answer {
        // A key of another type, or one that this user may not write.
        Value::ServerError(error) if ["WRONGTYPE", "NOPERM"].contains(&error.code()) => {
            Some(outage(error.clone().into()).perhaps_the_messages())
        }
        Value::ServerError(error) => Some(outage(error.clone().into())),
        _ => None,
    };
    let cause = answers.iter().find_map(failure);
    let ids = answers.pop().map(items).unwrap_or_default();
    let verdict = |index| match ids.get(index) {
        Some(Value::BulkString(_)) => Ok(()),
        answer => Err(answer
            .and_then(failure)
            .or(cause.clone())
            .unwrap_or_else(|| Error::outage("Redis gave the entry no id"))),
    };
    (0..count).map(verdict).collect()
}
