//! Appends each batch to its streams in one transaction.

use std::sync::Arc;

use async_trait::async_trait;
use redis::aio::MultiplexedConnection;

use super::server::{BODY, Server, outage};
use crate::{
    backend::{Acks, Destination, Flow, Host, Order, Settings, Sink, broker},
    error::{Fault, Result},
    format::{Alphabet, Binding, Encoder, Template},
    message::Message,
};

struct Config {
    server: Server,
    encoder: Encoder,
    stream: Template,
    maxlen: Option<u64>,
}

pub fn configure(
    settings: &mut Settings,
    encoder: Encoder,
    host: &Host,
) -> Result<Box<dyn Destination>> {
    Ok(Box::new(Arc::new(Config {
        server: Server::read(settings, host)?,
        stream: broker::subject(settings, "stream", &encoder, Alphabet::Name)?,
        maxlen: settings.number("maxlen", 1..=i64::MAX as u64)?,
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
        // for each stream, and with one in flight nothing can overtake it.
        Flow {
            max_batches_in_flight: 1,
            ..Flow::new(Order::Guarded)
        }
    }

    async fn connect(&self) -> Result<Box<dyn Sink>> {
        Ok(Box::new(Appender(
            self.clone(),
            self.server.connect().await?,
        )))
    }

    async fn probe(&self) -> Result<()> {
        self.server.connect().await.map(drop)
    }
}

struct Appender(Arc<Config>, MultiplexedConnection);

#[async_trait]
impl Sink for Appender {
    async fn send(&mut self, batch: &[Message]) -> Acks {
        let Self(config, connection) = self;
        let mut transaction = redis::Pipeline::with_capacity(batch.len());
        for message in batch {
            let event = config.encoder.event(message);
            let stream = config.stream.render(&event, Alphabet::Name);
            let record = event.record(Binding::Plain, &stream);
            transaction.cmd("XADD").arg(&stream);
            if let Some(maxlen) = config.maxlen {
                transaction.arg("MAXLEN").arg("~").arg(maxlen);
            }
            transaction.arg("*").arg(BODY).arg(&record.body[..]);
            for (name, value) in &record.headers {
                let name = if name == BODY { "x-payload" } else { name };
                transaction.arg(name).arg(value.as_bytes());
            }
        }
        let (mut connection, count) = (connection.clone(), batch.len());
        Box::pin(async move {
            let result = transaction.atomic().exec_async(&mut connection).await;
            let result = result.map_err(|error| match outage(error) {
                error if error.message().contains("invalid bulk length") => error
                    .with_fault(Fault::Batch)
                    .with_fix("raise proto-max-bulk-len"),
                error => error,
            });
            vec![result; count]
        })
    }
}
