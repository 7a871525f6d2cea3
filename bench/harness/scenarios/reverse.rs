//! From standard input to an inbox, beside a plain client that inserts the same rows.

use std::time::{Duration, Instant};

use tokio::io::AsyncWriteExt;

use crate::{
    contender::{Contender::PgTide, relays_ready},
    inbox::Inbox,
    plan::{Plan, in_turn, record_memory, record_rate},
    poller::connect,
    server,
    support::{Database, Postgres},
    tap::Timing,
    workload::{PAYLOAD_BYTES, key, padding, payload},
};

/// The default of a reverse pipeline.
const BATCH: usize = 100;
const INSERT: &str = "
    insert into tide.received_inbox (event_id, source, aggregate_id, headers, payload)
    select id, 'stdin', key, headers::jsonb, payload::jsonb
    from unnest($1::text[], $2::text[], $3::text[], $4::text[]) as given(id, key, headers, payload)
    on conflict (event_id) do nothing";

/// Event id, key, headers and payload.
type Event = [String; 4];

pub async fn run(postgres: &Postgres, plan: Plan) {
    let padding = padding(PAYLOAD_BYTES);
    let event = |n| {
        let headers = format!(r#"{{"key": "{}"}}"#, key(n));
        [format!("bench:{n}"), key(n), headers, payload(n, &padding)]
    };
    let events: Vec<Event> = (0..plan.messages(150_000)).map(event).collect();
    for round in plan.rounds(3) {
        for name in in_turn(&["pg-tide", "batched insert"], round) {
            let db = server::database(postgres).await;
            let inbox = Inbox::create(&db, "received").await;
            let time = match name {
                "pg-tide" => relay(&db, &inbox, &events).await,
                _ => insert(&db, &events).await,
            };
            inbox.check(events.len()).await;
            record_rate("From stdin to an inbox", name, events.len(), time);
            server::discard(db).await;
        }
    }
}

async fn relay(db: &Database, inbox: &Inbox, events: &[Event]) -> Duration {
    let line = |[id, _, headers, payload]: &Event| {
        format!("{{\"event_id\":\"{id}\",\"headers\":{headers},\"payload\":{payload}}}\n")
    };
    let lines: String = events.iter().map(line).collect();
    db.sql("select tide.relay_set_inbox('in', 'received')")
        .await;
    let relay = PgTide.start(db, Timing::Coarse);
    relays_ready(db, 1).await;
    let (start, mut input) = (Instant::now(), relay.process.stdin());
    input.write_all(lines.as_bytes()).await.unwrap();
    inbox.filled(&relay, events.len()).await;
    let time = start.elapsed();
    let memory = relay.process.peak_memory();
    record_memory("Peak memory, stdin to an inbox", "pg-tide", memory);
    relay.stop(db).await;
    time
}

async fn insert(db: &Database, events: &[Event]) -> Duration {
    let client = connect(&db.url()).await;
    let insert = client.prepare(INSERT).await.unwrap();
    let start = Instant::now();
    for batch in events.chunks(BATCH) {
        let column = |index: usize| Vec::from_iter(batch.iter().map(|event| &event[index]));
        let [ids, keys, headers, payloads] = [0, 1, 2, 3].map(column);
        client
            .execute(&insert, &[&ids, &keys, &headers, &payloads])
            .await
            .unwrap();
    }
    start.elapsed()
}
