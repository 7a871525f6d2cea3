//! An idempotent producer that stops at its first failure.

use std::{
    collections::HashSet,
    hash::{BuildHasher, RandomState},
    sync::{Arc, Weak},
    time::Duration,
};

use async_trait::async_trait;
use parking_lot::Mutex;
use rdkafka::{
    error::RDKafkaErrorCode as Code,
    message::{Header, OwnedHeaders},
    producer::{BaseRecord, Producer as _, PurgeConfig, ThreadedProducer},
};

use super::{
    archive,
    client::{Cluster, Detached, metadata},
    properties,
    reports::{Batch, Context, Reports},
    risks,
    topics::Topics,
};
use crate::{
    backend::{Acks, Archive, Destination, Flow, Host, Order, Risk, Settings, Sink, shared},
    error::{Error, Fault, Result},
    format::{Alphabet, Binding, Encoder, Template},
    message::{Kind, Message},
};

const MAX_TOPIC: usize = 249;
/// The client repeats its own requests, and the broker knows those for repeats. This is only the
/// last resort.
const DEADLINE: Duration = Duration::from_secs(300);

struct Config {
    cluster: Cluster,
    encoder: Encoder,
    topic: Template,
    key: Option<Template>,
    idempotent: bool,
    acks: &'static str,
    /// Those of the newest producer.
    reports: Mutex<Weak<Reports>>,
}

pub fn configure(
    settings: &mut Settings,
    encoder: Encoder,
    host: &Host,
) -> Result<Box<dyn Destination>> {
    let acks = [("all", "all"), ("-1", "all"), ("1", "1"), ("0", "0")];
    let acks = settings.choice("acks", &acks)?.unwrap_or("all");
    let codecs = ["none", "gzip", "snappy", "lz4", "zstd"].map(|name| (name, name));
    let defaults = [
        ("acks", acks),
        (
            "enable.idempotence",
            if acks == "all" { "true" } else { "false" },
        ),
        (
            "compression.type",
            settings.choice("compression", &codecs)?.unwrap_or("none"),
        ),
        // Java's and Debezium's choice of partition.
        ("partitioner", "murmur2_random"),
        // A message that timed out would leave a gap behind later ones.
        ("message.timeout.ms", "0"),
        ("linger.ms", "0"),
        // Room for the largest message that an outbox takes.
        ("queue.buffering.max.kbytes", "17408"),
        ("topic.metadata.propagation.max.ms", "5000"),
    ];
    let mut cluster = Cluster::read(settings, host, &defaults)?;
    let client = &mut cluster.config;
    let idempotent = client
        .create_native_config()
        .and_then(|c| c.get("enable.idempotence"));
    let idempotent = idempotent.map_err(properties::refused)? == "true";
    // Without it librdkafka carries on after a batch that the broker refused.
    client.set("enable.gapless.guarantee", idempotent.to_string());
    if acks != "all" {
        let pipeline = &encoder.pipeline;
        tracing::warn!(
            pipeline,
            acks,
            "Kafka can lose messages unless \"acks\" is \"all\""
        );
    }
    Ok(Box::new(Arc::new(Config {
        cluster,
        acks,
        reports: Mutex::default(),
        topic: shared::subject(settings, "topic", &encoder, Alphabet::Kafka)?,
        key: shared::template(settings, "key", Alphabet::Any)?,
        encoder,
        idempotent,
    })))
}

impl Config {
    /// Asking about a topic may create it.
    async fn open(self: &Arc<Self>, topic: Option<String>) -> Result<Producer> {
        let reports = Arc::new(Reports::default());
        let client = self
            .cluster
            .open(Context(reports.clone()), ThreadedProducer::client)
            .await?;
        let (asked, is_one_topic) = (reports.clone(), topic.is_some());
        let ask = move |client: &ThreadedProducer<_>| {
            metadata(client.client(), topic.as_deref(), || asked.trouble.error()).map(drop)
        };
        client.run(ask).await?;
        Ok(Producer {
            config: self.clone(),
            client,
            reports,
            keys: Keys::default(),
            topics: (!is_one_topic).then(Topics::default),
        })
    }
}

#[async_trait]
impl Destination for Arc<Config> {
    fn describe(&self) -> String {
        let brokers = self
            .cluster
            .config
            .get("bootstrap.servers")
            .unwrap_or_default();
        let topic = self.topic.describe(&self.encoder, Alphabet::Kafka);
        format!("kafka://{brokers} topic {topic}")
    }

    fn flow(&self) -> Flow {
        let order = match self.idempotent {
            true => Order::Guarded,
            false => Order::InOrder,
        };
        Flow {
            deadline: DEADLINE,
            ..Flow::new(order)
        }
    }

    async fn connect(&self) -> Result<Box<dyn Sink>> {
        let (topic, is_whole) = self.topic.prefix(&self.encoder, Alphabet::Kafka);
        let producer = self.open(is_whole.then_some(topic)).await?;
        *self.reports.lock() = Arc::downgrade(&producer.reports);
        Ok(Box::new(producer))
    }

    async fn probe(&self) -> Result<()> {
        self.open(None).await.map(drop)
    }

    async fn risks(&self) -> Result<Vec<Risk>> {
        let (topic, is_whole) = self.topic.prefix(&self.encoder, Alphabet::Kafka);
        let mut found =
            risks::of_topics(&self.cluster, is_whole.then_some(topic).as_slice()).await?;
        if self.acks != "all" {
            let danger = format!(
                "with \"acks\": {}, Kafka can lose what counts as delivered",
                self.acks
            );
            found.push(Risk::new(danger, "remove the key"));
        }
        Ok(found)
    }

    async fn archive(&self) -> Result<Option<Box<dyn Archive>>> {
        // It says best why the brokers cannot be reached.
        self.probe().await?;
        let topics = archive::Topics::open(&self.cluster, &self.encoder, &self.topic);
        Ok(Some(Box::new(topics.await?)))
    }

    fn trouble(&self) -> Option<Error> {
        self.reports.lock().upgrade()?.trouble.error()
    }
}

/// A partition checks a producer's sequence numbers only once it has stored something from it.
/// Until then it would refuse a first batch and store the second. So a key's second message
/// waits for its first, which proves that its partition knows us.
#[derive(Default)]
struct Keys {
    hasher: RandomState,
    proven: HashSet<u64>,
    unproven: HashSet<u64>,
}

impl Keys {
    const REMEMBERED: usize = 50_000;

    async fn wait_for_turn(&mut self, key: u64, reports: &Reports) -> Result<()> {
        if self.unproven.contains(&key) || self.unproven.len() >= Self::REMEMBERED {
            reports.drained().await?;
            if self.proven.len() >= Self::REMEMBERED {
                self.proven.clear();
            }
            self.proven.extend(self.unproven.drain());
        }
        Ok(())
    }

    fn sent(&mut self, key: u64) {
        if !self.proven.contains(&key) {
            self.unproven.insert(key);
        }
    }
}

struct Producer {
    config: Arc<Config>,
    client: Detached<ThreadedProducer<Context>>,
    reports: Arc<Reports>,
    keys: Keys,
    /// `None` where there is one topic, whose failure is everybody's.
    topics: Option<Topics>,
}

#[async_trait]
impl Sink for Producer {
    async fn send(&mut self, messages: &[Message]) -> Acks {
        let batch = Batch::new(messages.len());
        let mut results = vec![Ok(()); messages.len()];
        for (index, message) in messages.iter().enumerate() {
            match self.enqueue(message, &batch, index).await {
                Ok(()) => {}
                Err(error) if error.fault() == Fault::Message || error.may_be_the_messages() => {
                    results[index] = Err(error);
                }
                Err(error) => {
                    self.reports.fail(error);
                    break;
                }
            }
        }
        let reports = self.reports.clone();
        let held = self.topics.as_mut().map(Topics::end_batch);
        Box::pin(async move {
            let failure = reports.finished(&batch).await.err();
            drop(held);
            for (index, result) in results.iter_mut().enumerate() {
                if result.is_ok() && !batch.is_delivered(index) {
                    let unreported = || Error::outage("Kafka did not report on the message");
                    *result = Err(failure.clone().unwrap_or_else(unreported));
                }
            }
            results
        })
    }
}

impl Producer {
    async fn enqueue(&mut self, message: &Message, batch: &Arc<Batch>, index: usize) -> Result<()> {
        let config = &self.config;
        let event = config.encoder.event(message);
        let topic = config.topic.render(&event, Alphabet::Kafka);
        if topic.len() > MAX_TOPIC {
            let reason = format!("its topic is longer than Kafka's {MAX_TOPIC} characters");
            return Err(Error::rejected(reason));
        }
        if let Some(topics) = &mut self.topics
            && let Some(error) = topics.check(&self.client, &topic, message).await?
        {
            return Err(error);
        }
        let mut record = event.record(Binding::Kafka, &topic);
        if let Some(template) = &config.key {
            record.key = event.convert_key(template.render_key(&event).map(Into::into));
        }
        let key = self.keys.hasher.hash_one((&topic, &record.key));
        self.keys.wait_for_turn(key, &self.reports).await?;
        loop {
            self.reports.check()?;
            let was_idle = self.reports.is_idle();
            let mut headers = OwnedHeaders::new_with_capacity(record.headers.len());
            for (at, (key, value)) in record.headers.iter().enumerate() {
                let value = (!record.valueless.contains(&at)).then_some(value.as_bytes());
                headers = headers.insert(Header { key, value });
            }
            let sent = self.client.send(BaseRecord {
                topic: &topic,
                // Left alone, messages without a key would scatter and lose their order.
                partition: record.key.is_none().then_some(0),
                payload: (record.kind != Kind::Tombstone).then_some(&record.body[..]),
                key: record.key.as_deref(),
                timestamp: None,
                headers: Some(headers),
                delivery_opaque: self.reports.ticket(batch, index),
            });
            let Err(error) = sent.map_err(|(error, _)| error) else {
                self.keys.sent(key);
                return Ok(());
            };
            let limit = match error.rdkafka_error_code() {
                Some(Code::QueueFull) if !was_idle => {
                    self.reports.drained().await?;
                    continue;
                }
                Some(Code::QueueFull) => "queue.buffering.max.kbytes",
                Some(Code::MessageSizeTooLarge) => "message.max.bytes",
                _ => return Err(self.reports.classify(&error, &topic)),
            };
            let reason = format!("at {} bytes it is too large for Kafka", record.body.len());
            let fix = format!("raise {limit} in \"properties\", and the topic's max.message.bytes");
            return Err(Error::rejected(reason).about_size().with_fix(fix));
        }
    }
}

impl Drop for Producer {
    fn drop(&mut self) {
        // At once: what is still queued must not be sent beside the next producer's messages.
        let everything = PurgeConfig::default().queue().inflight().non_blocking();
        self.client.purge(everything);
    }
}
