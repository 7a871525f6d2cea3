//! Matches JetStream's acknowledgements to batches, with one subscription and one task.

use std::{collections::HashMap, sync::Arc, time::Duration};

use async_nats::{Message, StatusCode};
use futures_util::StreamExt;
use parking_lot::Mutex;
use serde::{Deserialize, de::IgnoredAny};
use tokio::{sync::oneshot, time::Instant};
use tokio_util::task::AbortOnDropHandle;

use super::{
    api::ELECTING,
    connection::{Connection, outage},
};
use crate::error::{Error, Result};

/// What is known of one message.
#[derive(Clone)]
enum Reply {
    Awaited,
    /// Not stored, for a reason that passes within seconds.
    NotNow(Error),
    /// The server remembers its id and has not stored it. NATS 2.10 does that after a refusal, for
    /// the whole duplicate window.
    IdIsSpent,
    Final(Result<()>),
}

struct Batch {
    replies: Vec<Reply>,
    missing: usize,
    complete: Option<oneshot::Sender<()>>,
}

struct Board {
    batches: HashMap<u64, Batch>,
    heard_at: Instant,
}

impl Board {
    fn settle(&mut self, number: u64, index: usize, reply: Reply) {
        self.heard_at = Instant::now();
        if let Some(batch) = self.batches.get_mut(&number)
            && let Some(slot) = batch.replies.get_mut(index)
            && !matches!(slot, Reply::Final(_))
        {
            batch.missing -= usize::from(matches!(reply, Reply::Final(_)));
            *slot = reply;
            if let Some(complete) = batch.complete.take_if(|_| batch.missing == 0) {
                let _ = complete.send(());
            }
        }
    }
}

pub struct Replies {
    inbox: String,
    board: Arc<Mutex<Board>>,
    batches_sent: u64,
    _router: AbortOnDropHandle<()>,
}

impl Replies {
    pub async fn subscribe(connection: &Connection) -> Result<Self> {
        let inbox = connection.client.new_inbox() + ".";
        let replies = connection.client.subscribe(format!("{inbox}>")).await;
        let mut replies = replies.map_err(outage)?;
        let board = Arc::new(Mutex::new(Board {
            batches: HashMap::new(),
            heard_at: Instant::now(),
        }));
        let (routed, skip, is_alone) = (board.clone(), inbox.len(), connection.is_alone());
        let router = tokio::spawn(async move {
            while let Some(message) = replies.next().await {
                if let Some((batch, index)) = place(&message, skip)
                    && let Some(reply) = read(&message, is_alone)
                {
                    routed.lock().settle(batch, index, reply);
                }
            }
        });
        Ok(Self {
            inbox,
            board,
            batches_sent: 0,
            _router: AbortOnDropHandle::new(router),
        })
    }

    /// Starts a batch, before any of it is published.
    pub fn expect(&mut self, count: usize) -> Pending {
        self.batches_sent += 1;
        let (complete, completed) = oneshot::channel();
        let batch = Batch {
            replies: vec![Reply::Awaited; count],
            missing: count,
            complete: (count > 0).then_some(complete),
        };
        self.board.lock().batches.insert(self.batches_sent, batch);
        Pending {
            inbox: format!("{}{}.", self.inbox, self.batches_sent),
            board: self.board.clone(),
            number: self.batches_sent,
            completed,
        }
    }
}

/// One batch's acknowledgements.
pub struct Pending {
    inbox: String,
    board: Arc<Mutex<Board>>,
    number: u64,
    pub completed: oneshot::Receiver<()>,
}

pub struct Repeat {
    pub index: usize,
    pub needs_new_id: bool,
}

impl Pending {
    pub fn subject(&self, index: usize) -> String {
        [&self.inbox, itoa::Buffer::new().format(index)].concat()
    }

    /// For a message that could not be published.
    pub fn fail(&self, index: usize, error: Error) {
        let reply = Reply::Final(Err(error));
        self.board.lock().settle(self.number, index, reply);
    }

    /// How long the connection has had no reply to any batch.
    pub fn silence(&self) -> Duration {
        self.board.lock().heard_at.elapsed()
    }

    /// The messages that were put off, and with `unanswered` also those that have had no reply.
    pub fn take_repeats(&self, unanswered: bool) -> Vec<Repeat> {
        let mut board = self.board.lock();
        let batch = board.batches.get_mut(&self.number);
        let replies = batch.into_iter().flat_map(|batch| &mut batch.replies);
        let repeat = |(index, reply): (usize, &mut Reply)| {
            let needs_new_id = match reply {
                Reply::Awaited if unanswered => false,
                Reply::Awaited | Reply::Final(_) => return None,
                Reply::NotNow(_) => false,
                Reply::IdIsSpent => true,
            };
            *reply = Reply::Awaited;
            Some(Repeat {
                index,
                needs_new_id,
            })
        };
        replies.enumerate().filter_map(repeat).collect()
    }

    /// `otherwise` is the result of a message that JetStream has said nothing about.
    pub fn results(self, otherwise: impl Fn() -> Error) -> Vec<Result<()>> {
        let batch = self.board.lock().batches.remove(&self.number);
        let replies = batch.into_iter().flat_map(|batch| batch.replies);
        let result = |reply| match reply {
            Reply::Final(result) => result,
            Reply::NotNow(error) => Err(error),
            Reply::Awaited | Reply::IdIsSpent => Err(otherwise()),
        };
        replies.map(result).collect()
    }
}

fn place(reply: &Message, skip: usize) -> Option<(u64, usize)> {
    let (batch, index) = reply.subject.get(skip..)?.split_once('.')?;
    Some((batch.parse().ok()?, index.parse().ok()?))
}

/// None for a reply that is not JetStream's: any subscriber to the subject can answer.
fn read(reply: &Message, is_alone: bool) -> Option<Reply> {
    const MESSAGE_TOO_LARGE: u64 = 10054;
    const NOT_STORED: u64 = 10077;
    const HEADERS_TOO_LARGE: u64 = 10097;
    const ID_IN_PROCESS: u64 = 10158;

    #[derive(Deserialize)]
    struct Ack {
        stream: Option<IgnoredAny>,
        seq: Option<u64>,
        error: Option<Refusal>,
    }
    #[derive(Deserialize)]
    struct Refusal {
        #[serde(default)]
        err_code: u64,
        description: String,
    }

    if reply.status == Some(StatusCode::NO_RESPONDERS) {
        let error = Error::outage("no JetStream stream answered for the message's subject")
            .with_fix("add the subject to a stream, and check that the stream has a leader")
            .perhaps_the_messages();
        return Some(match is_alone {
            true => Reply::Final(Err(error)),
            false => Reply::NotNow(error),
        });
    }
    let ack: Ack = serde_json::from_slice(&reply.payload).ok()?;
    let Some(refusal) = ack.error else {
        return ack.stream.and(ack.seq).map(|sequence| match sequence {
            0 => Reply::IdIsSpent,
            _ => Reply::Final(Ok(())),
        });
    };
    let reason = format!("JetStream: {}", refusal.description);
    Some(Reply::Final(Err(match refusal.err_code {
        MESSAGE_TOO_LARGE => Error::rejected(reason)
            .about_size()
            .with_fix("raise the stream's max_msg_size"),
        HEADERS_TOO_LARGE => Error::rejected(reason).about_size(),
        NOT_STORED => Error::outage(reason).with_fix("if the stream is full, raise its limits"),
        code if code == ID_IN_PROCESS || ELECTING.contains(&code) => {
            return Some(Reply::NotNow(Error::outage(reason)));
        }
        _ => Error::outage(reason),
    })))
}
