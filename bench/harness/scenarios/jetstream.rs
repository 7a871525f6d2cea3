//! Draining a backlog into JetStream, beside a publisher that has no database to read.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use async_nats::{HeaderMap, header::NATS_MESSAGE_ID};

use crate::{
    backlog::Backlog,
    contender::Contender::PgTide,
    plan::{Plan, in_turn, record_rate},
    servers::{Broker, Nats},
    support::Postgres,
    tap::Timing,
    workload::{PAYLOAD_BYTES, Shape, key, padding, payload},
};

/// Acknowledgements that the bare publisher has outstanding.
const WINDOW: usize = 4000;

pub async fn run(postgres: &Postgres, plan: Plan) {
    let count = plan.messages(300_000);
    let backlog = Backlog::load(postgres, Shape::BATCHED, count, 0).await;
    for round in plan.rounds(3) {
        for name in in_turn(&["pg-tide", "bare publisher"], round) {
            let nats = Nats::new().await;
            let time = match name {
                "pg-tide" => relay(&backlog, &nats).await,
                _ => bare(&nats, count).await,
            };
            // The stream keeps one message for each id.
            assert_eq!(stored(&nats).await, count);
            record_rate("Drain into JetStream", name, count, time);
            nats.jetstream.delete_stream(&nats.name).await.unwrap();
        }
    }
}

async fn stored(nats: &Nats) -> usize {
    let stream = nats.jetstream.get_stream(&nats.name).await.unwrap();
    stream.cached_info().state.messages as usize
}

async fn relay(backlog: &Backlog, nats: &Nats) -> Duration {
    backlog.rewind(PgTide).await;
    let mut config = nats.sink();
    config["subject"] = format!("{}.events", nats.name).into();
    let add = format!("select tide.relay_set_outbox('out', 'bench', 'nats', '{config}')");
    backlog.db.sql(&add).await;
    let running = PgTide.start(&backlog.db, Timing::Coarse);
    let drained = backlog
        .time(PgTide, &running, async || stored(nats).await)
        .await;
    backlog.finish(running).await;
    drained.time
}

/// Sends the same subjects, headers and bodies, and awaits every acknowledgement.
async fn bare(nats: &Nats, count: usize) -> Duration {
    let (jetstream, padding) = (nats.jetstream.clone(), padding(PAYLOAD_BYTES));
    let subject = async_nats::Subject::from(format!("{}.events", nats.name));
    let message = |n| {
        let mut headers = HeaderMap::new();
        headers.insert("key", key(n));
        headers.insert("event_id", format!("bench:{n}"));
        headers.insert(NATS_MESSAGE_ID, format!("out:bench:{n}"));
        (headers, payload(n, &padding).into())
    };
    let messages: Vec<_> = (0..count).map(message).collect();
    let publish = async move {
        let (start, mut awaited) = (Instant::now(), VecDeque::new());
        for (headers, body) in messages {
            let sent = jetstream.publish_with_headers(subject.clone(), headers, body);
            awaited.push_back(sent.await.unwrap());
            if awaited.len() == WINDOW {
                awaited.pop_front().unwrap().await.unwrap();
            }
        }
        for ack in awaited {
            ack.await.unwrap();
        }
        start.elapsed()
    };
    // On a worker thread, where it shares its wake-ups with the connection's task.
    tokio::spawn(publish).await.unwrap()
}
