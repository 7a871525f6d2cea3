//! Prometheus metrics.

use std::{sync::Arc, time::Duration};

use metrics::{
    Counter, Histogram, counter, describe_counter, describe_gauge, describe_histogram, gauge,
    histogram,
};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use super::{Activity, Board};
use crate::{
    error::{Error, Result, within},
    pg::{Pool, Row, ToSql},
};

const LATENCY_BUCKETS: &[f64] = &[
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 600.0,
];

#[rustfmt::skip]
const COUNTERS: &[(&str, &str)] = &[
    ("pg_tide_relay_messages_consumed_total", "Messages read from the outbox or the source"),
    ("pg_tide_relay_messages_published_total", "Messages acknowledged by the sink or stored in the inbox"),
    ("pg_tide_relay_publish_errors_total", "Failed attempts to connect, deliver or store"),
    ("pg_tide_relay_dedup_skipped_total", "Messages that an inbox already held"),
    ("pg_tide_relay_dead_letters_total", "Messages moved to the dead-letter table"),
    ("pg_tide_relay_dlq_write_errors_total", "Failed attempts to store a dead letter"),
    ("pg_tide_relay_generated_ids_total", "Incoming messages that had no usable event id"),
    ("pg_tide_relay_missing_fields_total", "Times that a message lacked a field or header that the config names"),
    ("pg_tide_relay_changed_repeats_total", "Duplicates whose payload differed from the stored one"),
    ("pg_tide_relay_messages_sequenced_total", "Messages that this relay's sequencer numbered"),
    ("pg_tide_relay_frames_ignored_total", "Logical messages that were foreign or forged"),
    ("pg_tide_relay_slot_repairs_total", "Times that this relay replaced the slot"),
    ("pg_tide_relay_messages_recovered_total", "Messages found in the table and not in the WAL"),
];

#[rustfmt::skip]
const GAUGES: &[(&str, &str)] = &[
    ("pg_tide_relay_ready", "1 while /readyz answers 200"),
    ("pg_tide_relay_sequencer", "1 on the relay that holds the sequencer's lock"),
    ("pg_tide_relay_sequencing", "1 while some relay holds the sequencer's lock"),
    ("pg_tide_relay_breaches", "Broken invariants that are not resolved"),
    ("pg_tide_relay_pipeline_healthy", "0 while the pipeline is retrying, blocked or misconfigured"),
    ("pg_tide_relay_pipeline_enabled", "0 for a pipeline that has been disabled"),
    ("pg_tide_relay_consumer_lag", "Committed messages that the pipeline has not finished"),
    ("pg_tide_relay_consumer_lag_seconds", "The age of the oldest of those"),
    ("pg_tide_relay_dlq_depth", "Unresolved dead letters"),
    ("pg_tide_relay_parked_keys", "Keys that wait for a failing message"),
    ("pg_tide_relay_parked_messages", "The messages of those keys"),
    ("pg_tide_relay_schedule_overdue_seconds", "How long the oldest scheduled message has been due"),
    ("pg_tide_relay_inbox_pending", "Rows of an inbox that wait for a worker"),
    ("pg_tide_relay_inbox_pending_seconds", "The age of the oldest of those"),
    ("pg_tide_relay_inbox_dead_letters", "Rows of an inbox that its workers have given up on"),
    ("pg_tide_relay_inbox_degraded", "1 while an inbox is past one of its own limits"),
    ("pg_tide_relay_table_feeding", "0 for a table that should feed an outbox and does not"),
    ("pg_tide_relay_pool_connections", "The relay's worker connections that are idle or busy, and tasks waiting for one"),
    ("pg_tide_relay_slot_streaming", "1 while the slot is being read"),
    ("pg_tide_relay_slot_retained_bytes", "WAL that the slot keeps"),
    ("pg_tide_relay_slot_lag_bytes", "WAL that the slot has not confirmed"),
    ("pg_tide_relay_slot_headroom_bytes", "WAL that can be written before the slot is invalidated"),
];

/// One pipeline's counters, looked up once.
#[derive(Clone)]
pub struct Meters {
    pub consumed: Counter,
    pub published: Counter,
    pub errors: Counter,
    pub dedup_skipped: Counter,
    pub dead_letters: Counter,
    pub generated_ids: Counter,
    pub missing_fields: Counter,
    pub changed_repeats: Counter,
    pub latency: Histogram,
    /// Fed through `published` and `latency`.
    pub activity: Arc<Activity>,
}

impl Meters {
    pub fn new(pipeline: &str, direction: &str) -> Self {
        let labels = labels(pipeline, direction);
        counter!("pg_tide_relay_dlq_write_errors_total", &labels).increment(0);
        let activity = Activity::new(
            counter!("pg_tide_relay_messages_published_total", &labels),
            histogram!("pg_tide_relay_delivery_latency_seconds", &labels),
        );
        Self {
            consumed: counter!("pg_tide_relay_messages_consumed_total", &labels),
            published: Counter::from_arc(activity.clone()),
            errors: counter!("pg_tide_relay_publish_errors_total", &labels),
            dedup_skipped: counter!("pg_tide_relay_dedup_skipped_total", &labels),
            dead_letters: counter!("pg_tide_relay_dead_letters_total", &labels),
            generated_ids: counter!("pg_tide_relay_generated_ids_total", &labels),
            missing_fields: counter!("pg_tide_relay_missing_fields_total", &labels),
            changed_repeats: counter!("pg_tide_relay_changed_repeats_total", &labels),
            latency: Histogram::from_arc(activity.clone()),
            activity,
        }
    }
}

pub fn count_dead_letter_failure(pipeline: &str, direction: &str) {
    counter!(
        "pg_tide_relay_dlq_write_errors_total",
        &labels(pipeline, direction)
    )
    .increment(1);
}

fn labels(pipeline: &str, direction: &str) -> [(&'static str, String); 2] {
    [
        ("pipeline", pipeline.to_owned()),
        ("direction", direction.to_owned()),
    ]
}

#[derive(Clone)]
pub struct Exporter {
    pub(super) board: Board,
    pub(super) pool: Pool,
    pub(super) relay_group: String,
    counters: PrometheusHandle,
}

impl Exporter {
    /// Becomes the process's recorder. The pool should be its own: the workers' may all be stuck.
    pub fn install(board: Board, pool: Pool, relay_group: String) -> Result<Self> {
        let counters = PrometheusBuilder::new()
            .set_buckets(LATENCY_BUCKETS)
            .and_then(PrometheusBuilder::install_recorder)
            .map_err(|error| Error::outage(format!("cannot set up metrics: {error}")))?;
        for (name, help) in COUNTERS {
            describe_counter!(*name, *help);
        }
        describe_histogram!(
            "pg_tide_relay_delivery_latency_seconds",
            "From the commit to the sink's acknowledgement"
        );
        // An alert on an increase needs the series to exist before its first one.
        counter!("pg_tide_relay_slot_repairs_total").increment(0);
        counter!("pg_tide_relay_messages_recovered_total").increment(0);

        // The recorder keeps every latency sample until it is told to fold them into buckets.
        let handle = counters.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(Duration::from_millis(500)).await;
                handle.run_upkeep();
            }
        });
        Ok(Self {
            board,
            pool,
            relay_group,
            counters,
        })
    }

    async fn read(&self, sql: &str, params: &[&(dyn ToSql + Sync)]) -> Vec<Row> {
        let read = async { self.pool.get().await?.rows(sql, params).await };
        let rows = within(Duration::from_secs(2), "the query", read).await;
        rows.unwrap_or_else(|error| {
            // An unready relay has already said what is wrong.
            if self.board.unready().is_none() {
                tracing::warn!("some gauges are missing from this scrape: {error}");
            }
            Vec::new()
        })
    }

    /// Gauges are gathered anew for each scrape, so a pipeline that has gone leaves none behind.
    pub async fn render(&self, workers: &Pool) -> String {
        // Apart, so that a locked or slow table costs only its own gauges.
        let group: [&(dyn ToSql + Sync); 1] = [&self.relay_group];
        let mut rows = Vec::new();
        for (sql, params) in [
            (include_str!("slot_gauges.sql"), &[][..]),
            (include_str!("gauges.sql"), &group),
            (include_str!("sequencer_gauges.sql"), &[]),
            (include_str!("lag_gauges.sql"), &group),
            (include_str!("schedule_gauges.sql"), &[]),
        ] {
            rows.extend(self.read(sql, params).await);
        }

        let inboxes = self.read(include_str!("inbox_gauges.sql"), &[]).await;
        let tables = self.read(include_str!("table_gauges.sql"), &[]).await;

        let gauges = PrometheusBuilder::new().build_recorder();
        metrics::with_local_recorder(&gauges, || {
            for (name, help) in GAUGES {
                describe_gauge!(*name, *help);
            }
            let one_if = |condition: bool| f64::from(u8::from(condition));
            gauge!("pg_tide_relay_ready").set(one_if(self.board.unready().is_none()));
            gauge!("pg_tide_relay_sequencer").set(one_if(self.board.is_sequencer()));
            for (state, count) in workers.usage() {
                gauge!("pg_tide_relay_pool_connections", "state" => state).set(count as f64);
            }
            for row in &inboxes {
                let name = format!("pg_tide_relay_{}", row.get::<_, &str>("name"));
                gauge!(name, "inbox" => row.get::<_, String>("inbox"))
                    .set(row.get::<_, f64>("value"));
            }
            for row in &tables {
                let labels: [(_, String); 2] = [("outbox", row.get(0)), ("table", row.get(1))];
                gauge!("pg_tide_relay_table_feeding", &labels).set(row.get::<_, f64>("value"));
            }
            for pipeline in self.board.pipelines() {
                let labels = labels(pipeline.name(), pipeline.direction());
                let is_healthy = pipeline.report().state.is_healthy();
                gauge!("pg_tide_relay_pipeline_healthy", &labels).set(one_if(is_healthy));
            }
            for row in &rows {
                let name = format!("pg_tide_relay_{}", row.get::<_, &str>("name"));
                match row.get("pipeline") {
                    Some(pipeline) => gauge!(name, &labels(pipeline, row.get("direction"))),
                    None => gauge!(name),
                }
                .set(row.get::<_, f64>("value"));
            }
        });
        super::aliases::with_metrics(self.counters.render()) + &gauges.handle().render()
    }
}
