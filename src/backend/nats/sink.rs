//! Sends to JetStream, or to core NATS.

use std::{collections::HashSet, sync::Arc};

use async_trait::async_trait;

use super::{
    acks::Replies,
    api::Why,
    archive,
    connection::{Connection, outage},
    publisher::{PERSISTENCE, Publisher},
    risks,
    server::Server,
    streams::{self, Streams},
};
use crate::{
    backend::{
        Acks, Archive, Destination, Flow, Host, Order, Risk, Settings, Sink,
        shared::{self, PATIENCE},
    },
    error::{Error, Result},
    format::{Alphabet, Encoder, Template},
    message::Message,
};

struct Config {
    server: Server,
    encoder: Encoder,
    subject: Template,
    streams: Streams,
    jetstream: bool,
}

pub fn configure(
    settings: &mut Settings,
    encoder: Encoder,
    host: &Host,
) -> Result<Box<dyn Destination>> {
    Ok(Box::new(Arc::new(Config {
        server: Server::read(settings, host)?,
        subject: shared::subject(settings, "subject", &encoder, Alphabet::Nats)?,
        streams: Streams::read(settings, &encoder.outbox)?,
        jetstream: settings.flag("jetstream")?.unwrap_or(true),
        encoder,
    })))
}

impl Config {
    /// A filter for every subject of the pipeline, unless their first word varies.
    fn filter(&self) -> Option<String> {
        match self.subject.prefix(&self.encoder, Alphabet::Nats) {
            (whole, true) => Some(whole),
            (prefix, false) => Some(format!("{}.>", prefix.rsplit_once('.')?.0)),
        }
    }

    /// With a stream that is named and not ours to make, each acknowledgement says all there is to know.
    fn uses_api(&self) -> bool {
        self.jetstream && (self.streams.create || self.streams.name.is_none())
    }

    async fn provide(&self, connection: &Connection, filter: &str) -> Result<()> {
        match self.streams.provide(connection, filter).await {
            Err(failure) if !failure.is_out_of_reach() => Err(failure.error),
            _ => Ok(()),
        }
    }
}

#[async_trait]
impl Destination for Arc<Config> {
    fn describe(&self) -> String {
        let subject = self.subject.describe(&self.encoder, Alphabet::Nats);
        format!("{} subject {subject}", self.server.describe())
    }

    fn flow(&self) -> Flow {
        // During an election a stream can refuse one message and store the next.
        Flow {
            // Together below the 65,536 replies that a subscription holds.
            max_batch: 250,
            max_batches_in_flight: 256,
            deadline: PERSISTENCE + PATIENCE / 2,
            ..Flow::new(Order::InOrder)
        }
    }

    async fn connect(&self) -> Result<Box<dyn Sink>> {
        let connection = self.server.connect().await?;
        let filter = self.filter();
        if let Some(filter) = filter.as_ref().filter(|_| self.uses_api()) {
            self.provide(&connection, filter).await?;
        }
        Ok(Box::new(Sender {
            replies: Replies::subscribe(&connection).await?,
            provided: (self.uses_api() && filter.is_none()).then(HashSet::new),
            config: self.clone(),
            publisher: Arc::new(Publisher {
                connection,
                encoder: self.encoder.clone(),
                subject: self.subject.clone(),
                stream: self.streams.name.clone(),
            }),
        }))
    }

    async fn probe(&self) -> Result<()> {
        let connection = self.server.connect().await?;
        if !self.jetstream || !self.streams.create {
            return Ok(());
        }
        match streams::storing(&connection, ">").await {
            Err(failure) if failure.why == Why::Absent => Err(failure.error.with_fix(
                "start nats-server with -js; behind a leaf node, set \"create_stream\" to false",
            )),
            Err(failure) if failure.why != Why::Denied => Err(failure.error),
            _ => Ok(()),
        }
    }

    async fn archive(&self) -> Result<Option<Box<dyn Archive>>> {
        if !self.jetstream {
            return Ok(None);
        }
        Ok(Some(Box::new(archive::Streams {
            connection: self.server.connect().await?,
            encoder: self.encoder.clone(),
            subject: self.subject.clone(),
            filter: self.filter(),
            stream: self.streams.name.clone(),
        })))
    }

    async fn risks(&self) -> Result<Vec<Risk>> {
        if !self.jetstream {
            let danger = "core NATS acknowledges nothing, so a message can be lost";
            return Ok(vec![Risk::new(danger, "remove \"jetstream\": false")]);
        }
        let connection = self.server.connect().await?;
        let names = match (&self.streams.name, self.filter()) {
            (Some(name), _) => vec![name.clone()],
            (None, Some(filter)) => streams::storing(&connection, &filter)
                .await
                .map_err(|failure| failure.error)?,
            (None, None) => vec![shared::plain_name(&self.encoder.outbox)],
        };
        let mut found = Vec::new();
        for name in names {
            let info = streams::info(&connection, &name).await;
            found.extend(risks::of_stream(&info.map_err(|failure| failure.error)?));
        }
        Ok(found)
    }
}

struct Sender {
    config: Arc<Config>,
    publisher: Arc<Publisher>,
    replies: Replies,
    /// Where the subject's first word varies: the filters that have a stream by now.
    provided: Option<HashSet<String>>,
}

#[async_trait]
impl Sink for Sender {
    async fn send(&mut self, batch: &[Message]) -> Acks {
        if let Some(error) = self.publisher.connection.loss() {
            return shared::settled(vec![Err(error); batch.len()]);
        }
        if !self.config.jetstream {
            return self.send_unacknowledged(batch).await;
        }
        let pending = self.replies.expect(batch.len());
        for (index, message) in batch.iter().enumerate() {
            let published = async {
                self.provide_for(message).await?;
                let reply = Some(pending.subject(index));
                self.publisher.publish(message, reply, None).await
            };
            if let Err(error) = published.await {
                pending.fail(index, error);
            }
        }
        let (publisher, batch) = (self.publisher.clone(), batch.to_vec());
        Box::pin(async move { publisher.see_through(&batch, pending).await })
    }
}

impl Sender {
    async fn send_unacknowledged(&mut self, batch: &[Message]) -> Acks {
        let mut results = Vec::with_capacity(batch.len());
        for message in batch {
            results.push(self.publisher.publish(message, None, None).await);
        }
        let connection = &self.publisher.connection;
        let flushed = connection.client.flush().await.map_err(outage);
        let flushed = flushed.and(connection.loss().map_or(Ok(()), Err));
        let results = results.into_iter().map(|sent| sent.and(flushed.clone()));
        shared::settled(results.collect())
    }

    async fn provide_for(&mut self, message: &Message) -> Result<()> {
        let Some(provided) = &mut self.provided else {
            return Ok(());
        };
        let filter = streams::filter_for(self.publisher.subject_of(message)?);
        if !provided.contains(&filter) {
            let providing = self.config.provide(&self.publisher.connection, &filter);
            providing.await.map_err(Error::perhaps_the_messages)?;
            provided.insert(filter);
        }
        Ok(())
    }
}
