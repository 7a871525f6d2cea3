//! A thousand outboxes that all receive messages, a fifth of them with a pipeline.

use std::time::{Duration, Instant};

use crate::{
    contender::{Contender::PgTide, relays_ready},
    pacer::{Pacer, waits},
    plan::{Plan, record, record_latency, record_memory},
    server,
    support::Postgres,
    tap::Timing,
};

const SET_UP: &str = "
    select tide.outbox_create('o' || n) from generate_series(0, 999) n;
    select tide.relay_set_outbox('p' || n, 'o' || n, 'stdout') from generate_series(0, 999, 5) n";
const PUBLISH: &str = "select tide.outbox_publish('o' || $1 % 1000, payload($1, $2), headers($1))";
const CROWD: &str = "1,000 outboxes and 200 pipelines";

pub async fn run(postgres: &Postgres, plan: Plan) {
    let db = server::database(postgres).await;
    db.sql(SET_UP).await;
    server::settle(&db).await;
    let (start, relay) = (Instant::now(), PgTide.start(&db, Timing::Exact));
    relays_ready(&db, 200).await;
    let started = start.elapsed().as_secs_f64();
    record(&format!("{CROWD}, start-up"), "pg-tide", started, "s");

    let mut pacer = Pacer::connect(&db, PUBLISH, 0);
    pacer.send_for(2000, Duration::from_secs(1));
    for _ in plan.rounds(2) {
        let mut sent = pacer.send_for(2000, plan.seconds(4));
        relay.delivered(pacer.next.div_ceil(5)).await;
        sent.retain(|(n, _)| n % 5 == 0);
        let measure = format!("{CROWD}, latency at 2,000/s");
        record_latency(&measure, "pg-tide", waits(&sent, &relay.tap));
    }
    let sessions = "select count(*) from pg_stat_activity where application_name like 'pg-tide %'";
    let sessions = db.value::<i64>(sessions).await as f64;
    record(&format!("{CROWD}, connections"), "pg-tide", sessions, "");
    let memory = relay.process.peak_memory();
    record_memory(&format!("{CROWD}, memory"), "pg-tide", memory);
}
