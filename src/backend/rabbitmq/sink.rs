//! Publishes persistent, mandatory messages and waits for their confirms.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join_all;
use lapin::{
    BasicProperties, Channel, Connection, ConnectionStatus, PublisherConfirm,
    options::BasicPublishOptions,
    protocol::AMQPSoftError,
    types::{AMQPValue, FieldTable, ShortString},
};
use parking_lot::Mutex;

use super::{
    queue,
    server::{Server, is, outage},
    topology::Exchange,
};
use crate::{
    backend::{
        Acks, Destination, Flow, Host, Order, Risk, Settings, Sink,
        shared::{self, PATIENCE},
    },
    error::{Error, Fault, Result, within},
    format::{Alphabet, Binding, Encoder, Template},
    message::Message,
};

const PERSISTENT: u8 = 2;

struct Config {
    server: Server,
    encoder: Encoder,
    exchange: Exchange,
    routing_key: Template,
    mandatory: bool,
    /// That of the newest connection, which outlives its sink while an alarm keeps it from closing.
    status: Mutex<ConnectionStatus>,
}

pub fn configure(
    settings: &mut Settings,
    encoder: Encoder,
    host: &Host,
) -> Result<Box<dyn Destination>> {
    Ok(Box::new(Arc::new(Config {
        server: Server::read(settings, host)?,
        exchange: Exchange::read(settings)?,
        routing_key: shared::subject(settings, "routing_key", &encoder, Alphabet::Name)?,
        mandatory: settings.flag("mandatory")?.unwrap_or(true),
        status: Mutex::default(),
        encoder,
    })))
}

#[async_trait]
impl Destination for Arc<Config> {
    fn describe(&self) -> String {
        let key = self.routing_key.describe(&self.encoder, Alphabet::Name);
        let exchange = self.exchange.name.as_str();
        format!("{} exchange {exchange:?} key {key}", self.server.address)
    }

    fn flow(&self) -> Flow {
        // A full queue can refuse one message and take the next. And the client hands a returned
        // message to whichever confirm resolves next, so all that are open must be in one batch.
        Flow {
            max_batches_in_flight: 1,
            ..Flow::new(Order::InOrder)
        }
    }

    async fn connect(&self) -> Result<Box<dyn Sink>> {
        // Each new connection would be blocked too, and leave one more copy of the batch behind.
        self.trouble().map_or(Ok(()), Err)?;
        let (connection, _) = self.server.connect().await?;
        *self.status.lock() = connection.status().clone();
        let channel = within(PATIENCE, "opening a RabbitMQ channel", async {
            self.exchange.provide(&connection).await?;
            let channel = connection.create_channel().await.map_err(outage)?;
            channel
                .confirm_select(Default::default())
                .await
                .map_err(outage)?;
            Ok(channel)
        });
        Ok(Box::new(Publisher {
            channel: channel.await?,
            config: self.clone(),
            connection,
        }))
    }

    fn trouble(&self) -> Option<Error> {
        let status = self.status.lock();
        (status.blocked() && !status.errored() && !status.closed()).then(|| {
            Error::outage("RabbitMQ blocks publishers, because of a memory or disk alarm")
                .with_fix("free some; rabbitmq-diagnostics alarms says which")
        })
    }

    async fn probe(&self) -> Result<()> {
        self.server.connect().await.map(drop)
    }

    async fn risks(&self) -> Result<Vec<Risk>> {
        let mut found = Vec::new();
        if !self.mandatory {
            let danger = "RabbitMQ confirms a message that no queue takes, and drops it";
            found.push(Risk::new(danger, "remove \"mandatory\": false"));
        }
        // AMQP does not tell which queues are bound to another exchange.
        let (key, is_whole) = self.routing_key.prefix(&self.encoder, Alphabet::Name);
        if let Ok(name) = ShortString::try_new(key)
            && is_whole
            && self.exchange.name.is_empty()
        {
            found.extend(queue::risks(&self.server.connect().await?.0, &name, false).await?);
        }
        Ok(found)
    }
}

struct Publisher {
    config: Arc<Config>,
    connection: Connection,
    channel: Channel,
}

#[async_trait]
impl Sink for Publisher {
    async fn send(&mut self, batch: &[Message]) -> Acks {
        // Each is queued when it is first polled, which `join_all` does in order.
        let published = join_all(batch.iter().map(|message| self.publish(message))).await;
        Box::pin(confirms(published))
    }
}

impl Publisher {
    /// Returns the message's id with its confirm.
    async fn publish(&self, message: &Message) -> Result<(Option<ShortString>, PublisherConfirm)> {
        let (key, properties, body) = self.encode(message)?;
        let options = BasicPublishOptions {
            mandatory: self.config.mandatory,
            immediate: false,
        };
        let (exchange, id) = (
            self.config.exchange.name.clone(),
            properties.message_id().clone(),
        );
        let confirm = self
            .channel
            .basic_publish(exchange, key, options, &body, properties);
        Ok((id, confirm.await.map_err(classify)?))
    }

    fn encode(&self, message: &Message) -> Result<(ShortString, BasicProperties, Bytes)> {
        let short = |what: &str, text: &str| {
            let too_long = |_| Error::rejected(format!("{what} is longer than AMQP's 255 bytes"));
            ShortString::try_new(text).map_err(too_long)
        };
        let event = self.config.encoder.event(message);
        let key = self.config.routing_key.render(&event, Alphabet::Name);
        let record = event.record(Binding::Amqp, &key);
        // The properties must fit one frame, or the server closes the connection.
        let (mut headers, mut size) = (FieldTable::default(), 512);
        size += record.content_type.len() + record.content_encoding.as_deref().map_or(0, str::len);
        for (name, value) in &record.headers {
            size += name.len() + value.len() + 6;
            let name = match &**name {
                // RabbitMQ would take these as more routing keys.
                "CC" => "x-CC",
                "BCC" => "x-BCC",
                name => name,
            };
            let value = AMQPValue::LongString(value.as_bytes().into());
            headers.insert(short("a header's name", name)?, value);
        }
        let frame = self.connection.configuration().frame_max() as usize;
        if size > frame {
            let reason = format!("its headers do not fit an AMQP frame of {frame} bytes");
            return Err(Error::rejected(reason).about_size());
        }
        let id = ShortString::try_new(&*record.event_id);
        let id = id.unwrap_or_else(|_| shared::fitted(&record.event_id, 255).into());
        let mut properties = BasicProperties::default()
            .with_message_id(id)
            .with_content_type(short("its content type", &record.content_type)?)
            .with_delivery_mode(PERSISTENT)
            .with_timestamp(message.created_at.0.max(0) as u64 / 1_000_000)
            .with_headers(headers);
        if let Some(encoding) = &record.content_encoding {
            properties = properties.with_content_encoding(short("its content encoding", encoding)?);
        }
        Ok((short("its routing key", &key)?, properties, record.body))
    }
}

async fn confirms(
    published: Vec<Result<(Option<ShortString>, PublisherConfirm)>>,
) -> Vec<Result<()>> {
    let (mut confirmed, mut returned) = (Vec::<Result<_>>::new(), Vec::new());
    for sent in published {
        let wait = async {
            let (id, confirm) = sent?;
            let confirmation = confirm.await.map_err(classify)?;
            let is_ack = confirmation.is_ack();
            returned.extend(confirmation.take_message());
            Ok((id, is_ack))
        };
        confirmed.push(wait.await);
    }
    // When the channel has closed, a return may have gone down with an unresolved confirm.
    let failures = confirmed.iter().filter_map(|result| result.as_ref().err());
    let failures = failures.filter(|error| error.fault() != Fault::Message);
    let closed = failures
        .max_by_key(|error| error.fault() == Fault::Batch)
        .cloned();
    let judge = |confirmed: Result<(Option<ShortString>, bool)>| {
        let (id, is_ack) = match (confirmed, &closed) {
            (Err(error), _) if error.fault() == Fault::Message => return Err(error),
            (_, Some(error)) => return Err(error.clone()),
            (confirmed, None) => confirmed?,
        };
        match returned
            .iter()
            .find(|back| *back.properties.message_id() == id)
        {
            None if is_ack => Ok(()),
            None => Err(Error::outage(
                "RabbitMQ refused the message; is its queue full?",
            )),
            Some(back) => {
                let (exchange, key) = (back.exchange.as_str(), back.routing_key.as_str());
                let reason = format!("exchange {exchange:?} has no queue for routing key {key:?}");
                let error = Error::outage(reason).with_fix("declare a queue and bind it");
                Err(error.perhaps_the_messages())
            }
        }
    };
    confirmed.into_iter().map(judge).collect()
}

fn classify(error: lapin::Error) -> Error {
    let too_large =
        is(&error, AMQPSoftError::PRECONDITIONFAILED) && error.to_string().contains("message size");
    match too_large {
        true => outage(error)
            .with_fault(Fault::Batch)
            .about_size()
            .with_fix("raise max_message_size"),
        false => outage(error),
    }
}
