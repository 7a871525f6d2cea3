//! A live pipeline's latency while another, on the same relay, replays from the table.

use std::time::{Duration, Instant};

use crate::{
    contender::{Contender::PgTide, add_pipeline},
    pacer::{PUBLISH, Pacer, waits},
    plan::{Plan, record_latency, record_rate},
    server,
    support::Postgres,
    tap::Timing,
    workload::{self, Shape},
};

const LIVE_RATE: u32 = 500;
const MEASURE: &str = "Live latency beside a replay";

pub async fn run(postgres: &Postgres, plan: Plan) {
    let (db, count) = (server::database(postgres).await, plan.messages(1_000_000));
    db.sql("select tide.outbox_create('history')").await;
    add_pipeline(&db, "live", "bench").await;
    let relay = PgTide.start(&db, Timing::Exact);
    workload::publish(&db, "history", 0..count, Shape::BATCHED).await;
    workload::sequenced(&db, "history", count).await;
    workload::audited(&db).await;
    server::settle(&db).await;

    let mut pacer = Pacer::connect(&db, PUBLISH, count);
    pacer.send_for(LIVE_RATE, Duration::from_secs(1));
    let lines = || relay.tap.arrivals().total;
    for round in plan.rounds(3) {
        let replayed = round * count;
        let sent = pacer.send_for(LIVE_RATE, plan.seconds(4));
        let goal = replayed + pacer.next - count;
        relay.reach(goal, async || lines()).await;
        record_latency(MEASURE, "no replay", waits(&sent, &relay.tap));

        let start = Instant::now();
        add_pipeline(&db, "replay", "history").await;
        let mut goal = goal + count;
        let sent = pacer.send_until(LIVE_RATE, || {
            assert!(start.elapsed() < Duration::from_secs(120), "it stalled");
            goal += 1;
            // A few live messages are always on their way.
            lines() + 100 >= goal
        });
        let goal = replayed + pacer.next;
        relay.reach(goal, async || lines()).await;
        record_rate("Replay from the table", "pg-tide", count, start.elapsed());
        record_latency(MEASURE, "during a replay", waits(&sent, &relay.tap));
        db.sql("select tide.relay_delete('replay')").await;
    }
    relay.tap.arrivals().check(pacer.next);
}
