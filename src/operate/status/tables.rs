//! Tables that should feed an outbox, and no longer do.

use crate::{error::Result, operate::Finding, pg::Connection};

pub async fn read(connection: &Connection) -> Result<Vec<Finding>> {
    let sql = "SELECT outbox, table_name, problem, fix, stamp_error FROM tide._feed_health()";
    let mut found = Vec::new();
    for row in connection.rows(sql, &[]).await? {
        let (outbox, table): (&str, &str) = (row.get(0), row.get(1));
        if let Some(problem) = row.get::<_, Option<&str>>(2) {
            found.push(Finding::failed("tables", problem, row.get::<_, &str>(3)));
        } else if let Some(error) = row.get::<_, Option<&str>>(4) {
            found.push(Finding::warning(
                "tables",
                format!(
                    "the delivered rows of table {table} cannot be stamped, which holds back the \
                     retention of outbox {outbox:?}: {error}"
                ),
                "remove the cause, or call tide.outbox_attach again; the relay keeps trying",
            ));
        }
    }
    Ok(found)
}
