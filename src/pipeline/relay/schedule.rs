//! Publishes scheduled messages when they are due.

use std::time::Duration;

use serde_json::Value;
use tokio::{
    sync::Notify,
    time::{Instant, sleep_until, timeout},
};

use crate::{error::Result, pg::Pool};

const BATCH: i32 = 1000;
/// Messages that are due close together share a transaction.
const SHORTEST_REST: Duration = Duration::from_millis(5);
/// A look at everything passes the rows that an old snapshot keeps. It gets this share of the time.
const THOROUGH_SHARE: u32 = 10;

/// Returns only with an error. `scheduled` says that a message is due sooner than the next look.
pub async fn run(pool: &Pool, scheduled: &Notify) -> Result<()> {
    let (mut places, mut thorough_at) = (None::<Value>, Instant::now());
    loop {
        let began = Instant::now();
        places.take_if(|_| began >= thorough_at);
        let sql = "SELECT p_places, seconds FROM tide._publish_due($1, $2)";
        let row = pool.get().await?.row(sql, &[&BATCH, &places]).await?;
        if places.replace(row.get(0)).is_none() {
            thorough_at = began + (began.elapsed() * THOROUGH_SHARE).min(Duration::from_secs(10));
        }
        let _ = timeout(Duration::from_secs_f64(row.get(1)), scheduled.notified()).await;
        sleep_until(began + SHORTEST_REST).await;
    }
}
