//! Draining a backlog to standard output.

use crate::{
    backlog::Backlog,
    contender::Contender::{Debezium, PgTide, Poller, Recvlogical},
    plan::{Plan, in_turn, record, record_memory, record_rate},
    support::Postgres,
    workload::Shape,
};

pub async fn side_by_side(postgres: &Postgres, plan: Plan, shape: Shape) {
    let (len, warm_up) = (plan.messages(1_000_000), plan.messages(400_000));
    let backlog = Backlog::load(postgres, shape, len, warm_up).await;
    let each = format!("{} per transaction", shape.per_transaction);
    let rounds = plan.rounds(3);
    let mut runs: Vec<_> = rounds
        .flat_map(|round| in_turn(&[PgTide, Debezium], round))
        .collect();
    runs.push(Recvlogical);
    // Last, because it leaves a million dead rows. How they were committed makes no difference to it.
    runs.extend((shape.per_transaction == 1).then_some(Poller));
    for contender in runs {
        let (name, drained) = (contender.name(), backlog.drain_to_stdout(contender).await);
        record_rate(
            &format!("Drain, {each}"),
            name,
            drained.messages,
            drained.time,
        );
        record_memory(&format!("Peak memory, {each}"), name, drained.peak_memory);
        let cpu = drained.cpu.as_secs_f64() * 1e6 / drained.messages as f64;
        record(&format!("Relay CPU per message, {each}"), name, cpu, "µs");
    }
}

pub async fn large_payloads(postgres: &Postgres, plan: Plan) {
    // A payload of 1 MiB is not in its frame, so a peer that reads our WAL would not deliver it.
    let sizes = [
        ("4 KiB", 4 << 10, 100_000, &[PgTide, Debezium][..]),
        ("1 MiB", 1 << 20, 400, &[PgTide][..]),
    ];
    for (size, bytes, count, contenders) in sizes {
        let count = plan.messages(count);
        let backlog = Backlog::load(postgres, Shape::new(bytes, 1), count, count / 2).await;
        for contender in plan.rounds(2).flat_map(|round| in_turn(contenders, round)) {
            let (name, drained) = (contender.name(), backlog.drain_to_stdout(contender).await);
            let payloads = format!("{size} payloads");
            record_rate(
                &format!("Drain, {payloads}"),
                name,
                drained.messages,
                drained.time,
            );
            let memory = format!("Peak memory, {payloads}");
            record_memory(&memory, name, drained.peak_memory);
        }
    }
}

pub async fn ten_times_the_backlog(postgres: &Postgres, plan: Plan) {
    let load = |count| Backlog::load(postgres, Shape::BATCHED, plan.messages(count), 0);
    let (small, large) = (load(100_000).await, load(1_000_000).await);
    let sizes = [("a tenth of it", &small), ("whole backlog", &large)];
    for (name, backlog) in plan.rounds(3).flat_map(|round| in_turn(&sizes, round)) {
        let drained = backlog.drain_to_stdout(PgTide).await;
        let time = (drained.time - drained.start_up).as_secs_f64();
        record("Ten times the backlog, time", name, time, "s");
        record_memory("Ten times the backlog, memory", name, drained.peak_memory);
    }
}
