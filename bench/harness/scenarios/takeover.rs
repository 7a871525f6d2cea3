//! Two relays share two pipelines, and the one that is the sequencer gets `kill -9`.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::{
    contender::{Contender::PgTide, add_pipeline, relays_ready},
    pacer::Pacer,
    plan::{Plan, record},
    server,
    support::{Postgres, eventually},
    tap::Timing,
};

const PUBLISH: &str = "select tide.outbox_publish('o' || $1 % 2, payload($1, $2), headers($1))";

pub async fn run(postgres: &Postgres, plan: Plan) {
    for _ in plan.rounds(5) {
        let db = server::database(postgres).await;
        for name in ["o0", "o1"] {
            db.sql(&format!("select tide.outbox_create('{name}')"))
                .await;
            add_pipeline(&db, name, name).await;
        }
        let victim = PgTide.start(&db, Timing::Exact);
        relays_ready(&db, 2).await;
        let survivor = PgTide.start(&db, Timing::Exact);
        db.until("select count(distinct owner) = 2 from tide.relay_pipeline_lag")
            .await;

        // The survivor looks for free locks on a timer, so the moment must not follow from its start.
        let mut pacer = Pacer::connect(&db, PUBLISH, 0);
        pacer.send_for(200, Duration::from_millis(fastrand::u64(500..1500)));
        let (killed_at, first) = (Instant::now(), pacer.next);
        victim.process.signal(Signal::SIGKILL);
        // The first message of each outbox that was published after the kill.
        let resumed = || {
            let arrivals = survivor.tap.arrivals();
            Some(arrivals.of(first)?.max(arrivals.of(first + 1)?))
        };
        pacer.send_until(200, || {
            resumed().is_some() || killed_at.elapsed() > Duration::from_secs(60)
        });
        let time = resumed().expect("the survivor takes over") - killed_at;
        record("Takeover after kill -9", "pg-tide", time.as_secs_f64(), "s");

        eventually("every message", || async {
            let (before, after) = (victim.tap.arrivals(), survivor.tap.arrivals());
            let has_arrived = |n| before.of(n).or(after.of(n)).is_some();
            (0..pacer.next).all(has_arrived).then_some(())
        })
        .await;
        survivor.stop(&db).await;
        server::discard(db).await;
    }
}
