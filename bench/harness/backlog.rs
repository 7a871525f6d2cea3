//! A stretch of WAL that is loaded once, and that each contender then reads from its start.

use std::time::{Duration, Instant};

use crate::{
    contender::{Contender, PEER_SLOT, Running, add_pipeline},
    server,
    support::{Database, Postgres},
    tap::Timing,
    workload::{self, Shape},
};

const KEEP: &str = "
    select pg_copy_logical_replication_slot(tide.slot_name(), 'start_' || current_database());
    create table sequencer_at_start as table tide.sequencer;
    create table audit_at_start as table tide.audit";

/// Leaves the relay as it was before the first message: as if it had been down since.
const FORGET: &str = "
    select tide.relay_delete(name) from tide.pipelines;
    truncate tide.ledger, tide.sequencer, tide.audit;
    insert into tide.sequencer table sequencer_at_start;
    insert into tide.audit table audit_at_start";

pub struct Backlog {
    pub db: Database,
    pub len: usize,
    /// Messages that Debezium delivers before its clock starts, while the JVM compiles.
    warm_up: usize,
}

pub struct Drained {
    /// Those that `time` and `cpu` cover.
    pub messages: usize,
    pub time: Duration,
    /// The part of `time` before the first message.
    pub start_up: Duration,
    pub cpu: Duration,
    pub peak_memory: u64,
}

impl Backlog {
    pub async fn load(postgres: &Postgres, shape: Shape, len: usize, warm_up: usize) -> Self {
        let db = server::database(postgres).await;
        db.sql(KEEP).await;
        workload::publish(&db, "bench", 0..len, shape).await;
        server::settle(&db).await;
        Self { db, len, warm_up }
    }

    /// Puts the whole backlog before the contender. pg-tide is left without a pipeline.
    pub async fn rewind(&self, contender: Contender) {
        let db = &self.db;
        let slot = match contender {
            Contender::Poller => {
                workload::fill_polled(db, self.len).await;
                return server::settle(db).await;
            }
            Contender::PgTide => {
                db.sql(FORGET).await;
                "tide.slot_name()".to_owned()
            }
            Contender::Debezium | Contender::Recvlogical => format!("'{PEER_SLOT}'"),
        };
        db.sql(&format!(
            "select pg_drop_replication_slot(slot_name) from pg_replication_slots where slot_name = {slot};
             select pg_copy_logical_replication_slot('start_' || current_database(), {slot})"
        ))
        .await;
    }

    pub async fn drain_to_stdout(&self, contender: Contender) -> Drained {
        self.rewind(contender).await;
        if contender == Contender::PgTide {
            add_pipeline(&self.db, "out", "bench").await;
        }
        let running = contender.start(&self.db, Timing::Coarse);
        let arrived = async || running.tap.arrivals().different;
        let drained = self.time(contender, &running, arrived).await;
        running.tap.arrivals().check(self.len);
        self.finish(running).await;
        drained
    }

    /// Times a contender that has just been started. Only Debezium is spared its start-up, so the
    /// others can gain nothing by working ahead of their first message.
    pub async fn time(
        &self,
        contender: Contender,
        running: &Running,
        arrived: impl AsyncFn() -> usize,
    ) -> Drained {
        let (before, cpu_before) = match contender {
            Contender::Debezium => (running.reach(self.warm_up, &arrived).await, running.cpu()),
            _ => (0, Duration::ZERO),
        };
        let start = Instant::now();
        running.reach(1, &arrived).await;
        let start_up = start.elapsed();
        running.reach(self.len, &arrived).await;
        Drained {
            messages: self.len - before,
            time: start.elapsed(),
            start_up,
            cpu: running.cpu() - cpu_before,
            peak_memory: running.process.peak_memory(),
        }
    }

    /// A repair would have read the table instead of the WAL.
    pub async fn finish(&self, running: Running) {
        running.stop(&self.db).await;
        let repairs = self.db.value::<i64>("select repairs from tide.sequencer");
        assert_eq!(repairs.await, 0, "the slot was repaired");
    }
}
