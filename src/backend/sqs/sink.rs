//! Sends batches of up to ten messages, and reads the answer for each.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use aws_sdk_sqs::{
    Client, error::ProvideErrorMetadata, operation::send_message_batch::SendMessageBatchOutput,
    types::SendMessageBatchRequestEntry as Entry,
};

use super::{
    queue::{MAX_BATCH, Queue, outage},
    risks, wire,
};
use crate::{
    backend::{Acks, Destination, Flow, Host, Order, Risk, Settings, Sink, shared},
    error::{Error, Fault, Result},
    format::{Alphabet, Binding, Encoder, Template},
    message::Message,
};

/// What every queue and stand-in takes in one request. A larger message goes alone.
const REQUEST_BYTES: usize = 256 * 1024;
const MAX_ID: usize = 128;

struct Config {
    queue: Queue,
    encoder: Encoder,
    group: Option<Template>,
    delay: Option<i32>,
}

pub fn configure(
    settings: &mut Settings,
    encoder: Encoder,
    _: &Host,
) -> Result<Box<dyn Destination>> {
    let queue = Queue::read(settings)?;
    let delay = settings
        .number("delay_seconds", 0..=900)?
        .filter(|delay| *delay > 0);
    if queue.is_fifo() && delay.is_some() {
        return Err(Error::config(
            "a FIFO queue takes no \"delay_seconds\" for a message",
            "remove the key, and set DelaySeconds on the queue",
        ));
    }
    Ok(Box::new(Arc::new(Config {
        group: shared::template(settings, "message_group_id", Alphabet::Any)?,
        queue,
        encoder,
        delay,
    })))
}

#[async_trait]
impl Destination for Arc<Config> {
    fn describe(&self) -> String {
        self.queue.url.clone()
    }

    fn flow(&self) -> Flow {
        // A group that spans keys is in order only if requests do not race.
        let by_key = self.group.is_none() || self.group == Template::parse("{key}").ok();
        let (order, max_batches_in_flight) = match by_key || !self.queue.is_fifo() {
            true => (Order::Parallel, 16),
            false => (Order::InOrder, 1),
        };
        Flow {
            max_batch: MAX_BATCH,
            max_batches_in_flight,
            receiver_keeps_order: self.queue.is_fifo(),
            ..Flow::new(order)
        }
    }

    async fn connect(&self) -> Result<Box<dyn Sink>> {
        let client = self.queue.client(Duration::ZERO).await?;
        self.queue.require(&client).await?;
        Ok(Box::new(Sender(self.clone(), client)))
    }

    async fn probe(&self) -> Result<()> {
        self.queue.probe().await
    }

    async fn risks(&self) -> Result<Vec<Risk>> {
        Ok(risks::of_queue(
            &self.queue.attributes().await?,
            self.queue.is_fifo(),
        ))
    }
}

struct Sender(Arc<Config>, Client);

#[async_trait]
impl Sink for Sender {
    async fn send(&mut self, batch: &[Message]) -> Acks {
        let (config, client) = (self.0.clone(), self.1.clone());
        let entries = batch.iter().enumerate();
        let entries: Result<Vec<Entry>> = entries.map(|(n, one)| config.entry(n, one)).collect();
        let count = batch.len();
        Box::pin(async move {
            let mut entries = match entries {
                Ok(entries) => entries,
                Err(error) => return vec![Err(error); count],
            };
            let mut results: Vec<Result<()>> = Vec::with_capacity(count);
            while !entries.is_empty() {
                let request = entries.drain(..fitting(&entries)).collect();
                results.extend(config.request(&client, request).await);
                let mut errors = results.iter().filter_map(|result| result.as_ref().err());
                if let Some(error) = errors.find(|error| error.fault() == Fault::Outage).cloned() {
                    results.resize(count, Err(error));
                    break;
                }
            }
            results
        })
    }
}

impl Config {
    fn entry(&self, index: usize, message: &Message) -> Result<Entry> {
        let event = self.encoder.event(message);
        let record = event.record(Binding::Plain, &self.encoder.outbox);
        let is_fifo = self.queue.is_fifo();
        let group = match &self.group {
            Some(template) => template.render_key(&event),
            None => event.key().filter(|_| is_fifo).map(Into::into),
        };
        let group = group.or_else(|| is_fifo.then(|| self.encoder.outbox.clone()));
        let deduplication_id = is_fifo.then(|| shared::fitted(&event.deduplication_id(), MAX_ID));
        let (body, encoding) = wire::body(&record);
        let attributes = Some(wire::pack(&record.headers, encoding)).filter(|all| !all.is_empty());
        Entry::builder()
            .id(index.to_string())
            .message_body(body)
            .set_message_attributes(attributes)
            .set_message_group_id(group.map(|group| shared::fitted(&group, MAX_ID)))
            .set_message_deduplication_id(deduplication_id)
            .set_delay_seconds(self.delay)
            .build()
            .map_err(|error| Error::outage(error.to_string()))
    }

    async fn request(&self, client: &Client, entries: Vec<Entry>) -> Vec<Result<()>> {
        let ids: Vec<String> = entries.iter().map(|entry| entry.id.clone()).collect();
        let call = client.send_message_batch().queue_url(&self.queue.url);
        match call.set_entries(Some(entries)).send().await {
            Ok(answer) => ids.iter().map(|id| verdict(&answer, id)).collect(),
            Err(error) => {
                let is_413 = error
                    .raw_response()
                    .is_some_and(|r| r.status().as_u16() == 413);
                let fault = match is_413 || blames_content(error.code(), error.message()) {
                    true if ids.len() == 1 => Fault::Message,
                    true => Fault::Batch,
                    false => Fault::Outage,
                };
                vec![Err(noting_size(outage(error).with_fault(fault), is_413)); ids.len()]
            }
        }
    }
}

/// How many of the first entries go in one request.
fn fitting(entries: &[Entry]) -> usize {
    let mut bytes = 0;
    let fit = entries.iter().take(MAX_BATCH).take_while(|entry| {
        bytes += entry.message_body.len();
        for (name, value) in entry.message_attributes.iter().flatten() {
            bytes += name.len() + value.data_type.len() + value.string_value().map_or(0, str::len);
        }
        bytes <= REQUEST_BYTES
    });
    fit.count().max(1)
}

/// A successful call can hold failed entries.
fn verdict(answer: &SendMessageBatchOutput, id: &str) -> Result<()> {
    if let Some(failed) = answer.failed().iter().find(|entry| entry.id == id) {
        let reason = format!(
            "SQS: {}: {}",
            failed.code,
            failed.message().unwrap_or_default()
        );
        return Err(match blames_content(Some(&failed.code), failed.message()) {
            true => noting_size(Error::rejected(reason), false),
            false => Error::outage(reason),
        });
    }
    let is_stored = answer.successful().iter().any(|entry| entry.id == id);
    is_stored
        .then_some(())
        .ok_or_else(|| Error::outage("SQS did not answer for the message"))
}

fn noting_size(error: Error, is_413: bool) -> Error {
    match is_413
        || ["bytes", "TooLong"]
            .iter()
            .any(|word| error.message().contains(word))
    {
        true => error.about_size(),
        false => error,
    }
}

/// "Sender's fault" is not enough: it also covers throttling, and keys that every message lacks.
fn blames_content(code: Option<&str>, reason: Option<&str>) -> bool {
    let reason = reason.unwrap_or_default().to_lowercase();
    match code.and_then(|code| code.rsplit('.').next()) {
        Some("InvalidMessageContents" | "BatchRequestTooLong") => true,
        Some("InvalidParameterValue") => ["bytes", "attribute"]
            .iter()
            .any(|word| reason.contains(word)),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use aws_sdk_sqs::types::BatchResultErrorEntry;

    use super::*;

    #[test]
    fn a_failed_or_unmentioned_entry_is_not_delivered() {
        let failed = |id: &str, code: &str| {
            let entry = BatchResultErrorEntry::builder().id(id).code(code);
            entry.sender_fault(true).build().unwrap()
        };
        let answer = SendMessageBatchOutput::builder()
            .set_successful(Some(Vec::new()))
            .failed(failed("0", "InvalidMessageContents"))
            .failed(failed("1", "KmsThrottled"))
            .build()
            .unwrap();
        let faults = ["0", "1", "2"].map(|id| verdict(&answer, id).unwrap_err().fault());
        assert_eq!(faults, [Fault::Message, Fault::Outage, Fault::Outage]);
    }
}
