//! Reads topics back, as a consumer that joins no group and commits nothing.

use std::{collections::HashMap, time::Duration};

use async_trait::async_trait;
use rdkafka::{
    Message as _, Offset, TopicPartitionList,
    admin::{AdminClient, AdminOptions, ResourceSpecifier},
    consumer::{Consumer as _, StreamConsumer},
    error::{KafkaError, RDKafkaErrorCode as Code},
    message::Headers as _,
};

use super::client::{Cluster, Detached, Trouble, metadata, outage};
use crate::{
    backend::{Address, Archive, BlindSpot, Found, shared::PATIENCE},
    error::{Error, Result, within},
    format::{Alphabet, Binding, Encoder, Template},
    message::{Message, Timestamp},
};

type Client = StreamConsumer<Trouble>;

#[rustfmt::skip]
const CONSUMER: &[(&str, &str)] = &[
    ("group.id", "pg-tide-verify"), ("enable.auto.commit", "false"), ("enable.partition.eof", "true"),
    ("auto.offset.reset", "earliest"), ("allow.auto.create.topics", "false"),
    ("queued.max.messages.kbytes", "4096"), ("queued.min.messages", "10000"),
    ("fetch.max.bytes", "4194304"), ("fetch.queue.backoff.ms", "10"), ("fetch.wait.max.ms", "100"),
];

pub struct Topics {
    consumer: Detached<Client>,
    admin: Detached<AdminClient<Trouble>>,
    encoder: Encoder,
    topic: Template,
}

/// What is to be read of one partition.
struct Span {
    start: i64,
    end: i64,
    /// It begins with the oldest that is left of a partition that has lost some.
    is_trimmed: bool,
    first_at: Option<Timestamp>,
}

impl Topics {
    pub async fn open(cluster: &Cluster, encoder: &Encoder, topic: &Template) -> Result<Self> {
        let mut reading = cluster.clone();
        for (name, value) in CONSUMER {
            reading.config.set(*name, *value);
        }
        Ok(Self {
            consumer: reading.open(Trouble::default(), Client::client).await?,
            admin: cluster.open(Trouble::default(), AdminClient::inner).await?,
            encoder: encoder.clone(),
            topic: topic.clone(),
        })
    }

    async fn blind_spots(&self, topic: &str, spans: &HashMap<i32, Span>) -> Vec<BlindSpot> {
        let options = AdminOptions::new().request_timeout(Some(PATIENCE / 2));
        let resource = ResourceSpecifier::Topic(topic);
        let described = self.admin.describe_configs([&resource], &options).await;
        // Empty without the right to describe it.
        let config = described.into_iter().flatten().flatten().next();
        let value = |name| config.as_ref()?.get(name)?.value.as_deref();
        let Some(policy) = value("cleanup.policy") else {
            let why =
                format!("topic {topic:?} may be compacted: this user may not describe its config");
            return vec![BlindSpot::everything(why)];
        };
        if policy.contains("compact") {
            let why = format!("topic {topic:?} is compacted, and keeps only the last of each key");
            return vec![BlindSpot::everything(why)];
        }
        let max_age = value("retention.ms").and_then(|millis| millis.parse().ok());
        let max_age = match (value("retention.bytes"), max_age.map(Duration::from_millis)) {
            (Some("-1"), None) if value("retention.ms") == Some("-1") => return Vec::new(),
            (Some("-1"), max_age) => max_age,
            _ => None,
        };
        let trimmed = spans.iter().filter(|(_, span)| span.is_trimmed);
        let why = format!("the retention of topic {topic:?} has removed its oldest records");
        let blind_spot = |(partition, span): (&i32, &Span)| {
            BlindSpot::trimmed(why.clone(), *partition as u32, span.first_at, max_age)
        };
        trimmed.map(blind_spot).collect()
    }
}

/// Blocks. `None` if there is no such topic.
fn assign(client: &Client, topic: &str, since: Timestamp) -> Result<Option<HashMap<i32, Span>>> {
    let layout = metadata(client.client(), Some(topic), || client.context().error())?;
    let mut times = TopicPartitionList::new();
    for known in layout.topics() {
        match known.error().map(Code::from) {
            Some(Code::UnknownTopic | Code::UnknownTopicOrPartition) => return Ok(None),
            Some(code) => {
                let error = Error::outage(format!("Kafka topic {topic:?}: {code}"));
                return Err(error.with_fix("let this user read it"));
            }
            None => {}
        }
        for partition in known.partitions() {
            let time = Offset::Offset(since.0.max(0) / 1000);
            (times.add_partition_offset(topic, partition.id(), time)).map_err(outage)?;
        }
    }
    let (mut spans, mut starts) = (HashMap::new(), TopicPartitionList::new());
    for found in (client.offsets_for_times(times, PATIENCE).map_err(outage)?).elements() {
        let partition = found.partition();
        let (low, end) = (client.fetch_watermarks(topic, partition, PATIENCE)).map_err(outage)?;
        let start = match found.offset() {
            Offset::Offset(start) => start.clamp(low, end),
            _ => low,
        };
        if start < end {
            let start = Offset::Offset(start);
            (starts.add_partition_offset(topic, partition, start)).map_err(outage)?;
        }
        let span = Span {
            start,
            end,
            is_trimmed: low > 0 && start == low,
            first_at: None,
        };
        spans.insert(partition, span);
    }
    client.assign(&starts).map_err(outage)?;
    Ok(Some(spans))
}

#[async_trait]
impl Archive for Topics {
    fn address(&self, message: &Message) -> Result<Address> {
        let event = self.encoder.event(message);
        let place = self.topic.render(&event, Alphabet::Kafka);
        let name = (self.encoder).identity_of(&event.record(Binding::Kafka, &place));
        Ok(Address { place, name })
    }

    async fn read(
        &mut self,
        topic: &str,
        since: Timestamp,
        found: Found<'_>,
    ) -> Result<Vec<BlindSpot>> {
        let name = topic.to_owned();
        let assigning = (self.consumer).run(move |client| assign(client, &name, since));
        let Some(mut spans) = assigning.await? else {
            return Ok(Vec::new());
        };
        while spans.values().any(|span| span.start < span.end) {
            // One deadline for all that is passed over, or an error that recurs would be waited out for ever.
            let mut recurring = None;
            let next = async {
                loop {
                    match self.consumer.recv().await {
                        Ok(record) if record.topic() == topic => return Ok(Ok(record)),
                        Err(KafkaError::PartitionEOF(partition)) => return Ok(Err(partition)),
                        Err(error)
                            if error.rdkafka_error_code()
                                == Some(Code::TopicAuthorizationFailed) =>
                        {
                            return Err(outage(error).with_fix("let this user read the topic"));
                        }
                        // The client recovers by itself, and needs no right to the group.
                        Err(error) => recurring = Some(outage(error)),
                        Ok(_) => {}
                    }
                }
            };
            let next = within(PATIENCE * 3, "reading from Kafka", async { Ok(next.await) }).await;
            let cause = |late| {
                self.consumer
                    .context()
                    .error()
                    .or(recurring)
                    .unwrap_or(late)
            };
            let record = match next.map_err(cause)?? {
                Ok(record) => record,
                Err(ended) => {
                    (spans.entry(ended)).and_modify(|span| span.start = span.end);
                    continue;
                }
            };
            if let Some(span) = spans.get_mut(&record.partition()) {
                span.start = record.offset() + 1;
                let millis = record.timestamp().to_millis();
                span.first_at = (span.first_at).or(millis.map(|millis| Timestamp(millis * 1000)));
            }
            let header = |wanted: &str| {
                let mut headers = record.headers()?.iter();
                headers.find(|header| header.key == wanted)?.value
            };
            let body = record.payload().unwrap_or_default();
            if let Some(name) = self.encoder.identity(header, body) {
                found(record.partition() as u32, &name);
            }
        }
        Ok(self.blind_spots(topic, &spans).await)
    }
}
