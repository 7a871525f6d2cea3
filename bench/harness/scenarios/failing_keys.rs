//! How fast the other keys reach a webhook that always answers 500 to one key in a hundred.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use http::StatusCode;
use serde_json::json;
use tokio::net::TcpListener;

use crate::{
    contender::{Contender::PgTide, Running},
    plan::{Plan, in_turn, record_memory, record_rate},
    server,
    support::{Database, Postgres, free_port},
    tap::Timing,
    workload::{self, Shape, number_at},
};

const OWN_KEYS: &str =
    "create or replace function headers(n bigint) returns jsonb language sql stable
                        return jsonb_build_object('key', 'k' || n)";

pub async fn run(postgres: &Postgres, plan: Plan) {
    let count = plan.messages(100_000);
    for (keys, set_up) in [("10,000 keys", ""), ("a key for each message", OWN_KEYS)] {
        let db = server::database(postgres).await;
        db.sql(set_up).await;
        let relay = PgTide.start(&db, Timing::Coarse);
        workload::publish(&db, "bench", 0..count, Shape::BATCHED).await;
        workload::audited(&db).await;
        let contenders = [("1% failing", true), ("none failing", false)];
        for (name, fails) in plan.rounds(3).flat_map(|round| in_turn(&contenders, round)) {
            server::settle(&db).await;
            let good = if fails { count - count / 100 } else { count };
            let time = drain(&db, &relay, fails, good).await;
            record_rate(
                &format!("Webhook beside failing keys, {keys}"),
                name,
                good,
                time,
            );
            let left = count - good;
            db.until(&format!(
                "select lag = {left} and parked_messages = {left} from tide.relay_pipeline_lag"
            ))
            .await;
            db.sql("select tide.relay_delete('out')").await;
        }
        record_memory(
            "Peak memory beside failing keys",
            keys,
            relay.process.peak_memory(),
        );
        relay.stop(&db).await;
        server::discard(db).await;
    }
}

async fn drain(db: &Database, relay: &Running, fails: bool, good: usize) -> Duration {
    let listener = TcpListener::bind(("127.0.0.1", free_port())).await.unwrap();
    let config = json!({"url": format!("http://{}/", listener.local_addr().unwrap())});
    let taken = Arc::new(AtomicUsize::new(0));
    let counter = taken.clone();
    let answer = async move |body: bytes::Bytes| {
        if fails && number_at(&body) % 100 == 7 {
            return StatusCode::INTERNAL_SERVER_ERROR;
        }
        counter.fetch_add(1, Relaxed);
        StatusCode::OK
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
    let start = Instant::now();
    db.sql(&format!(
        "select tide.relay_set_outbox('out', 'bench', 'webhook', '{config}')"
    ))
    .await;
    relay.reach(good, async || taken.load(Relaxed)).await;
    start.elapsed()
}
