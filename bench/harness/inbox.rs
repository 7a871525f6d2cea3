//! An inbox that is watched while it fills.

use tokio_postgres::Client;

use crate::{contender::Running, support::Database};

pub struct Inbox {
    client: Client,
    table: String,
}

impl Inbox {
    pub async fn create(db: &Database, name: &str) -> Self {
        db.sql(&format!("select tide.inbox_create('{name}')")).await;
        Self {
            client: db.client().await,
            table: format!("tide.{name}_inbox"),
        }
    }

    async fn number(&self, what: &str) -> usize {
        let query = format!("select {what} from {}", self.table);
        let rows = self.client.query_typed(&query, &[]).await.unwrap();
        rows[0].get::<_, i64>(0) as usize
    }

    /// Counting is slow, so it begins only when enough ids have been used.
    pub async fn filled(&self, relay: &Running, count: usize) {
        let progress = async || match self.number("coalesce(max(id), 0)").await {
            used if used < count => used,
            _ => self.number("count(*)").await,
        };
        relay.reach(count, progress).await;
    }

    /// Fails unless it holds each of the messages numbered below `count` once.
    pub async fn check(&self, count: usize) {
        let n = "(payload ->> 'n')::bigint";
        let different = format!("count(distinct {n}) filter (where {n} < {count})");
        let found = (self.number("count(*)").await, self.number(&different).await);
        assert_eq!(found, (count, count), "in {}", self.table);
    }
}
