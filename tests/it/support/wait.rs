//! Waits for a condition instead of for a time.

use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `probe` gives a value. `what` completes "gave up waiting for …".
pub async fn eventually<T, F>(what: &str, mut probe: impl FnMut() -> F) -> T
where
    F: Future<Output = Option<T>>,
{
    let start = Instant::now();
    let poll = async {
        loop {
            if let Some(value) = probe().await {
                return value;
            }
            let pause = (start.elapsed() / 10).min(Duration::from_millis(100));
            tokio::time::sleep(pause + Duration::from_millis(2)).await;
        }
    };
    let found = tokio::time::timeout(PATIENCE, poll).await;
    found.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}
