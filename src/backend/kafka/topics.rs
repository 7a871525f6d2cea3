//! Asks about a topic before the first message goes to it. The producer would take a missing one, wait
//! for seconds, and then fail everything in flight.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
    time::Duration,
};

use rdkafka::{
    error::RDKafkaErrorCode as Code,
    producer::{Producer as _, ThreadedProducer},
};
use tokio::time::{Instant, sleep};

use super::{
    client::{Detached, metadata},
    reports::Context,
};
use crate::{
    error::{Error, Result},
    message::Message,
};

const REMEMBERED: usize = 50_000;
/// A broker that makes topics when asked says "unknown" for a moment.
const CREATION: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Topics {
    usable: HashSet<String>,
    unusable: HashMap<String, Weak<Error>>,
    /// The keys of the messages that could not go, whose later ones must not pass them to other topics.
    held_keys: HashMap<String, Weak<Error>>,
    of_this_batch: Vec<Arc<Error>>,
}

impl Topics {
    /// Gives the error that keeps a message from going, if there is one. That stands for as long as someone
    /// has its batch's `end_batch`, so that no later message of its topic or key gets in before the driver
    /// has heard of this one.
    pub async fn check(
        &mut self,
        client: &Detached<ThreadedProducer<Context>>,
        topic: &str,
        message: &Message,
    ) -> Result<Option<Error>> {
        let key = || message.meaning().key;
        let mut error = None;
        if !self.held_keys.is_empty() {
            error = key().and_then(|key| self.held_keys.get(&*key)?.upgrade());
        }
        if error.is_none() {
            error = self.error_of(client, topic).await?;
        }
        Ok(error.map(|error| {
            // The key's own copy ends with this batch, and not with the topic's last.
            let own = Arc::new(Error::clone(&error));
            (self.held_keys).extend(key().map(|key| (key.into_owned(), Arc::downgrade(&own))));
            self.of_this_batch.extend([error, own.clone()]);
            Error::clone(&own)
        }))
    }

    pub fn end_batch(&mut self) -> Vec<Arc<Error>> {
        self.held_keys.retain(|_, error| error.strong_count() > 0);
        std::mem::take(&mut self.of_this_batch)
    }

    async fn error_of(
        &mut self,
        client: &Detached<ThreadedProducer<Context>>,
        topic: &str,
    ) -> Result<Option<Arc<Error>>> {
        if self.usable.contains(topic) {
            return Ok(None);
        }
        let known = self.unusable.get(topic).map(Weak::upgrade);
        if let Some(Some(error)) = known {
            return Ok(Some(error));
        }
        if self.usable.len() + self.unusable.len() >= REMEMBERED {
            self.usable.clear();
            self.unusable.retain(|_, error| error.strong_count() > 0);
        }
        let give_up_at = Instant::now() + known.map_or(CREATION, |_| Duration::ZERO);
        let (code, fix) = loop {
            let name = topic.to_owned();
            let asking = client.run(move |client| {
                let layout = metadata(client.client(), Some(&name), || {
                    client.context().0.trouble.error()
                })?;
                Ok(layout.topics().iter().find_map(|topic| topic.error()))
            });
            match asking.await?.map(Code::from) {
                Some(Code::UnknownTopicOrPartition) if Instant::now() < give_up_at => {
                    sleep(CREATION / 10).await;
                }
                Some(code @ Code::UnknownTopicOrPartition) => break (code, "create the topic"),
                Some(code @ Code::TopicAuthorizationFailed) => {
                    break (code, "let this user write to it");
                }
                _ => {
                    self.unusable.remove(topic);
                    self.usable.insert(topic.to_owned());
                    return Ok(None);
                }
            }
        };
        let error = Error::outage(format!("Kafka topic {topic:?}: {code}")).with_fix(fix);
        let error = Arc::new(error.perhaps_the_messages());
        self.unusable
            .insert(topic.to_owned(), Arc::downgrade(&error));
        Ok(Some(error))
    }
}
