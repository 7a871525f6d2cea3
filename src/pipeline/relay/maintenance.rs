//! Retention, scheduled messages and refreshes, which the sequencer's relay runs for the whole database.

use std::{sync::Arc, time::Duration};

use tokio::{sync::Notify, time::sleep};
use tracing::{info, warn};

use crate::{
    error::Result,
    ledger::slot::left_behind,
    pg::{Pool, Target},
    pipeline::Context,
    text::printable,
};

const RETENTION_PERIOD: Duration = Duration::from_secs(3);
const STANDBY_PERIOD: Duration = Duration::from_secs(10);
const SCHEDULE_RETRY: Duration = Duration::from_millis(100);
const RETENTION_BATCH: i32 = 5000;

/// Runs for ever. A failure here never stops delivery.
pub async fn run(context: Context, scheduled: Arc<Notify>) {
    let (pool, target) = (context.pool, context.host.database);
    tokio::join!(
        repeat("dropping an old primary's slot", STANDBY_PERIOD, || {
            free_standbys(&target)
        }),
        repeat("retention", RETENTION_PERIOD, || sweep(&pool)),
        repeat("publishing scheduled messages", SCHEDULE_RETRY, || {
            super::schedule::run(&pool, &scheduled)
        }),
        super::refresh::run(pool.clone(), target.clone()),
    );
}

async fn repeat<F>(job: &str, period: Duration, attempt: impl Fn() -> F)
where
    F: Future<Output = Result<()>>,
{
    let mut last_failure = None;
    loop {
        sleep(period).await;
        let failure = attempt().await.err().map(|error| error.to_string());
        if let Some(text) = failure.as_ref().filter(|_| failure != last_failure) {
            warn!("{job} failed and will be repeated: {}", printable(text));
        }
        last_failure = failure;
    }
}

async fn free_standbys(target: &Target) -> Result<()> {
    for slot in left_behind::find(target).await {
        slot.remove().await?;
        info!(
            standby = slot.host,
            slot = slot.name,
            "dropped the slot that the old primary had kept"
        );
    }
    Ok(())
}

async fn sweep(pool: &Pool) -> Result<()> {
    loop {
        let sql = "SELECT tide._maintain($1)";
        let removed: i64 = (pool.get().await?.row(sql, &[&RETENTION_BATCH]).await?).get(0);
        // Under steady load there is always a little more, which can wait for the next round.
        if removed < i64::from(RETENTION_BATCH) / 2 {
            return Ok(());
        }
    }
}
