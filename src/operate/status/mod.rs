//! What the database knows of every relay's work, at one moment.

mod breaches;
mod inboxes;
mod notices;
mod overdue;
mod problems;
mod tables;

pub use inboxes::Inbox;
pub use notices::Notice;
pub use overdue::Overdue;
use serde::{Deserialize, Serialize};

use super::{
    Finding,
    parked::{self, ParkedKey},
    record, records,
};
use crate::{error::Result, pg::Connection};

/// Of each pipeline. `pg-tide parked` lists more.
const PARKED_KEYS_SHOWN: i64 = 5;

#[derive(Debug, Serialize)]
pub struct Status {
    /// Over the enabled pipelines and the consumer groups.
    pub oldest_undelivered_seconds: f64,
    pub undelivered: i64,
    pub dead_letters: i64,
    pub slot: Slot,
    pub pipelines: Vec<Pipeline>,
    /// A few of each pipeline's.
    pub parked_keys: Vec<ParkedKey>,
    pub overdue: Vec<Overdue>,
    pub consumer_groups: Vec<Group>,
    pub inboxes: Vec<Inbox>,
    /// What reverse pipelines have seen in their messages.
    pub notices: Vec<Notice>,
    #[serde(skip)]
    pub breaches: Vec<Finding>,
    #[serde(skip)]
    pub table_faults: Vec<Finding>,
    pub problems: Vec<Finding>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Slot {
    pub name: String,
    pub state: String,
    pub holder: Option<String>,
    pub active_pid: Option<i32>,
    pub retained_bytes: Option<i64>,
    pub headroom_bytes: Option<i64>,
    pub repairs: i64,
    /// What the ledger comes from now, and what the operator chose: `wal` or `table`.
    pub source: String,
    pub chosen_source: String,
    /// How many relays are connected, of all groups.
    pub relays: i64,
    pub has_sequencer: bool,
    /// Whether the ledger can continue from it.
    pub is_sound: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Pipeline {
    pub name: String,
    pub relay_group: Option<String>,
    pub direction: String,
    pub outbox: Option<String>,
    pub inbox: Option<String>,
    pub backend: String,
    pub state: String,
    pub owner: Option<String>,
    pub lag: Option<i64>,
    pub lag_seconds: Option<f64>,
    /// Messages a second. This and the latencies cover the last six seconds.
    pub rate: f64,
    pub latency_p50_seconds: Option<f64>,
    pub latency_p99_seconds: Option<f64>,
    pub dead_letters: i64,
    pub last_error: Option<String>,
    pub last_error_seconds_ago: Option<f64>,
    /// The parked messages are part of the lag.
    pub parked_keys: i64,
    pub parked_messages: i64,
    /// That of the oldest.
    pub parked_error: Option<String>,
    /// `keyless`, `key` or `strict`, while keeping that order leaves the destination idle.
    pub limited_by: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Group {
    pub name: String,
    pub outbox: String,
    pub consumers: i64,
    pub lag: i64,
    pub lag_seconds: f64,
    /// `publishers` or `retention`, if nothing polls it and it holds those back.
    pub holds_back: Option<String>,
    /// Messages that workers gave back and will get again. They are part of the lag.
    pub rejected: i64,
}

impl Status {
    pub async fn read(connection: &Connection) -> Result<Self> {
        let slot = Slot::read(connection).await?;
        let pipelines: Vec<Pipeline> =
            records(connection, include_str!("pipelines.sql"), &[]).await?;
        let groups: Vec<Group> = records(connection, include_str!("groups.sql"), &[]).await?;
        let sql = "SELECT count(*) FROM tide.dead_letters WHERE resolved_at IS NULL";
        let dead_letters = connection.row(sql, &[]).await?.get(0);

        let enabled = pipelines.iter().filter(|p| p.state != "disabled");
        let lags = enabled.filter_map(|pipeline| pipeline.lag.zip(pipeline.lag_seconds));
        let lags = lags.chain(groups.iter().map(|group| (group.lag, group.lag_seconds)));
        let (undelivered, oldest) = lags.fold((0, 0.0), |(all, oldest), (lag, seconds)| {
            (all + lag, f64::max(oldest, seconds))
        });
        let mut status = Self {
            oldest_undelivered_seconds: oldest,
            undelivered,
            dead_letters,
            slot,
            pipelines,
            parked_keys: parked::list(connection, None, PARKED_KEYS_SHOWN).await?,
            overdue: records(connection, overdue::SQL, &[]).await?,
            consumer_groups: groups,
            inboxes: records(connection, include_str!("inboxes.sql"), &[]).await?,
            notices: records(connection, include_str!("notices.sql"), &[]).await?,
            breaches: breaches::read(connection).await?,
            table_faults: tables::read(connection).await?,
            problems: Vec::new(),
        };
        status.problems = status.find_problems();
        Ok(status)
    }
}

impl Slot {
    pub fn is_wanted(&self) -> bool {
        self.chosen_source == "wal"
    }

    pub async fn read(connection: &Connection) -> Result<Self> {
        record(connection, include_str!("slot.sql"), &[]).await
    }
}
