//! Checks everything between a commit and its destination, and says how to fix what is wrong.

mod blockers;
mod canary;
mod old_primary;
mod pipelines;
mod retention;
mod schema;
mod server;

use super::{
    Finding, Level, locked,
    status::{Inbox, Notice, Status},
};
use crate::{error::Result, pg::Connection, pipeline::Context};

pub async fn examine(context: &Context) -> Vec<Finding> {
    let target = &context.host.database;
    // Connecting refuses a pooler, a standby and a server that is too old.
    let connection = match target.connect("doctor").await {
        Ok(connection) => connection,
        Err(error) => return vec![Finding::from_error("connection", &error)],
    };
    let version = connection.server_version();
    let (major, minor) = (version / 10000, version % 10000);
    let reached = format!("PostgreSQL {major}.{minor} at {target}, with no pooler in the way");
    let mut found = vec![Finding::ok("connection", reached)];
    let examining = examine_database(context, &connection, &mut found);
    if let Err(error) = locked::without_hanging(&connection, examining).await {
        found.push(Finding::from_error("database", &error));
    }
    found
}

async fn examine_database(
    context: &Context,
    connection: &Connection,
    found: &mut Vec<Finding>,
) -> Result<()> {
    found.extend(server::check(connection, &context.host.database).await?);
    if let Err(error) = crate::schema::check(connection).await {
        if locked::is_about_a_lock(&error) {
            return Err(error);
        }
        found.push(Finding::from_error("schema", &error));
        found.push(blockers::check(connection, true).await?);
        let rest = "the slot, the relay and the pipelines are checked once the schema is in order";
        found.push(Finding::new("slot", Level::Skipped, rest));
        return Ok(());
    }
    found.extend(schema::check(connection).await?);

    let status = Status::read(connection).await?;
    found.push(status.slot.finding());
    found.extend(old_primary::check(connection, &context.host.database).await?);
    if status.slot.is_wanted() {
        found.push(blockers::check(connection, !status.slot.is_sound).await?);
    }
    if !status.breaches.iter().any(|it| it.check == "invariants") {
        found.push(Finding::ok("invariants", "none is broken"));
    }
    found.extend(status.breaches.clone());
    found.extend(status.table_faults.clone());
    found.push(status.relay_finding());
    found.push(canary::check(connection, &status.slot).await?);
    found.extend(pipelines::check(connection, context, &status).await?);
    found.extend(status.notices.iter().map(Notice::finding));
    found.push(status.dead_letter_finding());
    found.extend(status.inboxes.iter().map(Inbox::finding));
    found.extend(retention::check(connection, &status.consumer_groups).await?);
    Ok(())
}
