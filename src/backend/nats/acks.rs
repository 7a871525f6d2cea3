//! Matches JetStream's acknowledgements to batches, with one subscription and one task.

use std::{collections::HashMap, sync::Arc};

use async_nats::{Message, StatusCode};
use futures_util::StreamExt;
use parking_lot::Mutex;
use serde::{Deserialize, de::IgnoredAny};
use tokio::sync::oneshot;
use tokio_util::task::AbortOnDropHandle;

use super::server::{Connection, Lost, outage};
use crate::{
    backend::Acks,
    error::{Error, Result},
};

struct Batch {
    results: Vec<Option<Result<()>>>,
    missing: usize,
    complete: Option<oneshot::Sender<()>>,
}

type Batches = Arc<Mutex<HashMap<u64, Batch>>>;

pub struct Replies {
    inbox: String,
    batches: Batches,
    /// The number of the batch that is being sent.
    current: u64,
    lost: Lost,
    _router: AbortOnDropHandle<()>,
}

impl Replies {
    pub async fn subscribe(connection: &Connection) -> Result<Self> {
        let inbox = connection.client.new_inbox() + ".";
        let replies = connection.client.subscribe(format!("{inbox}>")).await;
        let mut replies = replies.map_err(outage)?;
        let batches = Batches::default();
        let (routed, skip) = (batches.clone(), inbox.len());
        let router = tokio::spawn(async move {
            while let Some(reply) = replies.next().await {
                if let (Some((batch, index)), Some(result)) = (place(&reply, skip), read(&reply)) {
                    settle(&routed, batch, index, result);
                }
            }
        });
        Ok(Self {
            inbox,
            batches,
            current: 0,
            lost: connection.lost.clone(),
            _router: AbortOnDropHandle::new(router),
        })
    }

    /// Starts a batch, before any of it is published.
    pub fn expect(&mut self, count: usize) -> Acks {
        self.current += 1;
        let (complete, completed) = oneshot::channel();
        let batch = Batch {
            results: vec![None; count],
            missing: count,
            complete: (count > 0).then_some(complete),
        };
        self.batches.lock().insert(self.current, batch);
        let (batches, number, mut lost) = (self.batches.clone(), self.current, self.lost.clone());
        Box::pin(async move {
            let error = tokio::select! {
                biased;
                _ = completed => None,
                error = lost.wait() => Some(Err(error)),
            };
            let batch = batches.lock().remove(&number);
            let results = batch.into_iter().flat_map(|batch| batch.results);
            results
                .map_while(|result| result.or_else(|| error.clone()))
                .collect()
        })
    }

    pub fn subject(&self, index: usize) -> String {
        let (mut batch, mut place) = (itoa::Buffer::new(), itoa::Buffer::new());
        [
            &self.inbox,
            batch.format(self.current),
            ".",
            place.format(index),
        ]
        .concat()
    }

    /// For a message that could not be published.
    pub fn fail(&self, index: usize, error: Error) {
        settle(&self.batches, self.current, index, Err(error));
    }
}

fn settle(batches: &Batches, number: u64, index: usize, result: Result<()>) {
    if let Some(batch) = batches.lock().get_mut(&number)
        && let Some(slot @ None) = batch.results.get_mut(index)
    {
        *slot = Some(result);
        batch.missing -= 1;
        if let Some(complete) = batch.complete.take_if(|_| batch.missing == 0) {
            let _ = complete.send(());
        }
    }
}

fn place(reply: &Message, skip: usize) -> Option<(u64, usize)> {
    let (batch, index) = reply.subject.get(skip..)?.split_once('.')?;
    Some((batch.parse().ok()?, index.parse().ok()?))
}

/// None for a reply that is not JetStream's: any subscriber to the subject can answer.
fn read(reply: &Message) -> Option<Result<()>> {
    const MESSAGE_TOO_LARGE: u32 = 10054;
    const HEADERS_TOO_LARGE: u32 = 10097;

    #[derive(Deserialize)]
    struct Ack {
        stream: Option<IgnoredAny>,
        seq: Option<u64>,
        error: Option<Refusal>,
    }
    #[derive(Deserialize)]
    struct Refusal {
        err_code: u32,
        description: String,
    }

    if reply.status == Some(StatusCode::NO_RESPONDERS) {
        let error = Error::outage("no JetStream stream answered for the message's subject");
        return Some(Err(error.with_fix("add the subject to a stream")));
    }
    let ack: Ack = serde_json::from_slice(&reply.payload).ok()?;
    let Some(refusal) = ack.error else {
        return ack.stream.and(ack.seq).map(|_| Ok(()));
    };
    let reason = format!("JetStream: {}", refusal.description);
    Some(Err(match refusal.err_code {
        MESSAGE_TOO_LARGE => Error::rejected(reason).with_fix("raise the stream's max_msg_size"),
        HEADERS_TOO_LARGE => Error::rejected(reason),
        _ => Error::outage(reason),
    }))
}
