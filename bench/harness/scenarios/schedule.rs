//! What a million messages for tomorrow cost an idle relay, and how late those come that fall due.

use std::time::Duration;

use tokio::time::sleep;

use crate::{
    contender::{Contender::PgTide, Running, add_pipeline, relays_ready},
    cpu,
    pacer::{Pacer, waits},
    plan::{Plan, in_turn, record, record_latency},
    server,
    support::{Database, Postgres},
    tap::Timing,
    workload::{PAYLOAD_BYTES, padding},
};

pub async fn run(postgres: &Postgres, plan: Plan) {
    let (full, empty) = (
        server::database(postgres).await,
        server::database(postgres).await,
    );
    let (count, padding) = (plan.messages(1_000_000), padding(PAYLOAD_BYTES));
    let schedule = async |first: usize| {
        let sql = format!(
            "select count(tide.outbox_schedule('bench', payload(n, '{padding}'), headers(n), now() + interval '1 day' + n * interval '1 ms'))
             from generate_series({first}, {count}, 2) n"
        );
        full.client().await.batch_execute(&sql).await.unwrap();
    };
    tokio::join!(schedule(1), schedule(2));
    // A relay is not idle until it has passed that WAL. These start after it, with new slots.
    let drop_slots = "select pg_drop_replication_slot(slot_name) from pg_replication_slots";
    full.sql(drop_slots).await;
    for db in [&full, &empty] {
        add_pipeline(db, "out", "bench").await;
        server::settle(db).await;
    }
    let contenders = [("a million scheduled", &full), ("none scheduled", &empty)];
    for (name, db) in plan.rounds(3).flat_map(|round| in_turn(&contenders, round)) {
        let relay = PgTide.start(db, Timing::Coarse);
        relays_ready(db, 1).await;
        // Until every periodic statement has been planned.
        sleep(Duration::from_secs(4)).await;
        let (before, time) = (cpu_so_far(db, &relay).await, plan.seconds(6));
        sleep(time).await;
        let used = cpu_so_far(db, &relay).await - before;
        let share = used.as_secs_f64() * 1e3 / time.as_secs_f64();
        record("Idle relay's and server's CPU", name, share, "ms/s");
        relay.stop(db).await;
    }

    let relay = PgTide.start(&full, Timing::Exact);
    relays_ready(&full, 1).await;
    let mut first = 0;
    // The relay finds the first kind by itself, and is told of the second.
    for millis in [3000, 100] {
        let statement = format!(
            "select tide.outbox_schedule('bench', payload($1, $2), headers($1), now() + interval '{millis} ms')"
        );
        let mut pacer = Pacer::connect(&full, &statement, first);
        let mut sent = pacer.send_for(200, plan.seconds(8));
        first = pacer.next;
        relay.delivered(first).await;
        sent.iter_mut()
            .for_each(|(_, due)| *due += Duration::from_millis(millis));
        record_latency(
            "Scheduled message's delay",
            "pg-tide",
            waits(&sent, &relay.tap),
        );
    }
    relay.tap.arrivals().check(first);
}

async fn cpu_so_far(db: &Database, relay: &Running) -> Duration {
    let sql = "select array_agg(pid) from pg_stat_activity where datname = current_database() and application_name like 'pg-tide%'";
    let backends: Vec<i32> = db.value(sql).await;
    let threads = std::fs::read_dir(format!("/proc/{}/task", relay.process.id())).unwrap();
    let threads = threads.map(|entry| {
        entry
            .unwrap()
            .file_name()
            .to_str()
            .unwrap()
            .parse()
            .unwrap()
    });
    backends
        .into_iter()
        .chain(threads)
        .filter_map(cpu::of_backend)
        .sum()
}
