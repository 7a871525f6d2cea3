//! What ten pipelines on one outbox cost the server, beside one, under the same steady load.

use std::{collections::HashMap, time::Duration};

use tokio_postgres::Client;

use crate::{
    contender::{Contender::PgTide, add_pipeline, relays_ready},
    cpu,
    pacer::{PUBLISH, Pacer},
    plan::{Plan, in_turn, record},
    server,
    support::Postgres,
    tap::Timing,
};

pub async fn run(postgres: &Postgres, plan: Plan) {
    let sizes = [("ten pipelines", 10), ("one pipeline", 1)];
    let observer = postgres.superuser().await;
    for (name, pipelines) in plan.rounds(3).flat_map(|round| in_turn(&sizes, round)) {
        let db = server::database(postgres).await;
        for number in 0..pipelines {
            add_pipeline(&db, &format!("out{number}"), "bench").await;
        }
        let relay = PgTide.start(&db, Timing::Coarse);
        relays_ready(&db, pipelines).await;
        let mut pacer = Pacer::connect(&db, PUBLISH, 0);
        pacer.send_for(2000, Duration::from_secs(1));

        let before = backends(&observer).await;
        let sent = pacer.send_for(2000, plan.seconds(4)).len();
        let lines = async || relay.tap.arrivals().total;
        relay.reach(pacer.next * pipelines, lines).await;
        let (mut all, mut relays) = (0.0, 0.0);
        for (pid, (time, is_relays)) in backends(&observer).await {
            let earlier = before.get(&pid).map_or(Duration::ZERO, |found| found.0);
            let each = (time - earlier).as_secs_f64() * 1e6 / sent as f64;
            all += each;
            relays += if is_relays { each } else { 0.0 };
        }
        record("Server CPU per message", name, all, "µs");
        record(
            "Server CPU per message, relay's sessions only",
            name,
            relays,
            "µs",
        );
        let slots = db.value::<i64>("select count(*) from pg_replication_slots");
        record("Slots", name, slots.await as f64, "");
        relay.tap.arrivals().check(pacer.next);
        relay.stop(&db).await;
        server::discard(db).await;
    }
}

/// The time that each of the server's processes has used, and whether it serves the relay.
async fn backends(observer: &Client) -> HashMap<i32, (Duration, bool)> {
    let list = "select pid, application_name like 'pg-tide %' from pg_stat_activity";
    let rows = observer.query(list, &[]).await.unwrap();
    let used = |pid, is_relays| Some((pid, (cpu::of_backend(pid)?, is_relays)));
    let rows = rows.iter();
    rows.filter_map(|row| used(row.get(0), row.get(1)))
        .collect()
}
