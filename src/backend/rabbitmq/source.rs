//! Consumes a queue.

use std::sync::Arc;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use lapin::{
    Acker, Channel, Connection, Consumer,
    options::{BasicAckOptions, BasicConsumeOptions, QueueDeclareOptions},
    types::{AMQPValue, FieldTable, ShortString},
};
use serde_json::{Value, json};

use super::server::{Exchange, Server, declare_if_missing, outage, short};
use crate::{
    backend::{
        Delivery, Host, Incoming, Origin, Outcome, Receipt, Settings, Source, Subscriber,
        broker::{self, PATIENCE, lossy},
    },
    error::{Error, Result, within},
};

/// The beginnings of the headers in which RabbitMQ keeps a message's history.
const BOOKKEEPING: &[&str] = &[
    "x-death",
    "x-first-death-",
    "x-last-death-",
    "x-delivery-count",
    "x-acquired-count",
    "x-stream-offset",
    "x-received-from",
];

struct Config {
    server: Server,
    queue: ShortString,
    exchange: Exchange,
    routing_key: ShortString,
    prefetch: u16,
    exclusive: bool,
}

pub fn configure(
    settings: &mut Settings,
    subscriber: &Subscriber,
    host: &Host,
) -> Result<Box<dyn Origin>> {
    let server = Server::read(settings, host)?;
    let queue = settings.required("queue", "orders")?;
    let routing_key = settings.text("routing_key")?.unwrap_or_else(|| "#".into());
    let prefetch = (subscriber.batch_size * 3).clamp(10, 3000) as u16;
    Ok(Box::new(Arc::new(Config {
        server,
        queue: short(settings, "queue", queue)?,
        exchange: Exchange::read(settings)?,
        routing_key: short(settings, "routing_key", routing_key)?,
        prefetch: settings
            .number("prefetch", 1..=u16::MAX)?
            .unwrap_or(prefetch),
        exclusive: settings.flag("exclusive")?.unwrap_or(true),
    })))
}

impl Config {
    async fn consume(&self, connection: &Connection) -> Result<(Channel, Consumer)> {
        let none = FieldTable::default;
        let declare = |channel: Channel, passive| async move {
            let options = QueueDeclareOptions {
                passive,
                durable: self.exchange.durable,
                ..Default::default()
            };
            channel
                .queue_declare(self.queue.clone(), options, none())
                .await
                .map(drop)
        };
        declare_if_missing(connection, declare).await?;
        self.exchange.provide(connection).await?;
        let subscribe = async {
            let channel = connection.create_channel().await?;
            let (queue, exchange) = (self.queue.clone(), self.exchange.name.clone());
            if !exchange.is_empty() {
                let key = self.routing_key.clone();
                channel
                    .queue_bind(queue.clone(), exchange, key, Default::default(), none())
                    .await?;
            }
            channel.basic_qos(self.prefetch, Default::default()).await?;
            // Being the only consumer means that the last one's messages are back in the queue.
            let options = BasicConsumeOptions {
                exclusive: self.exclusive,
                ..Default::default()
            };
            let consumer = channel
                .basic_consume(queue, "".into(), options, none())
                .await?;
            Ok((channel, consumer))
        };
        subscribe.await.map_err(|error| match outage(error) {
            error if error.message().contains("exclusive") => error
                .with_fix("if the queue is to have other consumers, set \"exclusive\" to false"),
            error => error,
        })
    }
}

#[async_trait]
impl Origin for Arc<Config> {
    fn describe(&self) -> String {
        format!("{} queue {}", self.server.address, self.queue)
    }

    async fn connect(&self) -> Result<Box<dyn Source>> {
        let connection = self.server.connect().await?;
        let consume = within(
            PATIENCE,
            "subscribing to the queue",
            self.consume(&connection),
        );
        let (channel, consumer) = consume.await?;
        Ok(Box::new(Reader {
            queue: self.queue.to_string(),
            consumer,
            open: Arc::new((channel, connection)),
        }))
    }

    async fn probe(&self) -> Result<()> {
        self.server.connect().await.map(drop)
    }
}

/// Dropping these closes them, so receipts hold them too.
type Open = Arc<(Channel, Connection)>;

struct Reader {
    queue: String,
    consumer: Consumer,
    open: Open,
}

#[async_trait]
impl Source for Reader {
    async fn receive(&mut self, max: usize) -> Result<Option<Delivery>> {
        let mut stream = (&mut self.consumer).map_err(outage);
        let deliveries = broker::take_ready(&mut stream, max, |one| one.data.len()).await?;
        let Some(last) = deliveries.last().map(|last| last.acker.clone()) else {
            return Err(Error::outage(
                "RabbitMQ cancelled the consumer; was the queue deleted?",
            ));
        };
        let messages = deliveries.into_iter().map(|one| self.incoming(one));
        Ok(Some(Delivery {
            messages: messages.collect(),
            receipt: Box::new(UpTo {
                last,
                _open: self.open.clone(),
            }),
        }))
    }
}

impl Reader {
    fn incoming(&self, delivery: lapin::message::Delivery) -> Incoming {
        let properties = &delivery.properties;
        let mut headers = Vec::new();
        for (name, value) in properties.headers().iter().flatten() {
            if !BOOKKEEPING
                .iter()
                .any(|start| name.as_str().starts_with(start))
            {
                match to_json(value) {
                    Value::Null => {}
                    Value::String(text) => headers.push((name.to_string(), text)),
                    other => headers.push((name.to_string(), other.to_string())),
                }
            }
        }
        for (name, value) in [
            ("content-type", properties.content_type()),
            ("content-encoding", properties.content_encoding()),
            ("correlation_id", properties.correlation_id()),
            ("event_type", properties.kind()),
        ] {
            let is_given = headers
                .iter()
                .any(|(other, _)| other.eq_ignore_ascii_case(name));
            if let Some(value) = value.as_ref().filter(|_| !is_given) {
                headers.push((name.into(), value.to_string()));
            }
        }
        let id = properties.message_id().as_ref().filter(|id| !id.is_empty());
        Incoming {
            fallback_id: id.map(ToString::to_string),
            headers,
            key: None,
            source: self.queue.clone(),
            body: delivery.data.into(),
        }
    }
}

fn to_json(value: &AMQPValue) -> Value {
    match value {
        AMQPValue::Void => Value::Null,
        AMQPValue::Boolean(flag) => json!(flag),
        AMQPValue::ShortShortInt(number) => json!(number),
        AMQPValue::ShortShortUInt(number) => json!(number),
        AMQPValue::ShortInt(number) => json!(number),
        AMQPValue::ShortUInt(number) => json!(number),
        AMQPValue::LongInt(number) => json!(number),
        AMQPValue::LongUInt(number) => json!(number),
        AMQPValue::LongLongInt(number) => json!(number),
        AMQPValue::Timestamp(number) => json!(number),
        AMQPValue::Float(number) => json!(number),
        AMQPValue::Double(number) => json!(number),
        AMQPValue::DecimalValue(decimal) => json!(format!("{}e-{}", decimal.value, decimal.scale)),
        AMQPValue::ShortString(text) => json!(text.as_str()),
        AMQPValue::LongString(text) => json!(lossy(text.as_bytes())),
        AMQPValue::ByteArray(bytes) => json!(lossy(bytes.as_slice())),
        AMQPValue::FieldArray(items) => items.into_iter().map(to_json).collect(),
        AMQPValue::FieldTable(table) => {
            let members = table.into_iter();
            members
                .map(|(name, value)| (name.as_str(), to_json(value)))
                .collect()
        }
    }
}

struct UpTo {
    last: Acker,
    _open: Open,
}

#[async_trait]
impl Receipt for UpTo {
    async fn acknowledge(self: Box<Self>, _: &[Outcome]) -> Result<()> {
        let ack = async {
            self.last
                .ack(BasicAckOptions { multiple: true })
                .await
                .map_err(outage)
        };
        match within(PATIENCE, "acknowledging to RabbitMQ", ack).await? {
            true => Ok(()),
            false => Err(Error::outage("the RabbitMQ channel has closed")),
        }
    }
}
