//! Reads a pipeline's destination back, and finds what the ledger has and it lacks.

mod comparison;
mod scope;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    io,
    time::{Duration, SystemTime},
};

use comparison::Comparison;
use scope::Scope;
use serde::Serialize;

use super::{endpoint, replay::find_pipeline};
use crate::{
    backend::Archive,
    error::{Error, Result},
    ledger::{
        Positions, Table,
        reader::{Item, Pages, Row},
    },
    message::{Message, OutboxId, Position, Timestamp},
    pg::Connection,
    pipeline::{Context, Spec, forward::Route},
};

/// A destination is read from this long before the first message: its clock may differ, and it may
/// have dropped that message as the duplicate of an earlier one.
const MARGIN: Duration = Duration::from_mins(15);
/// With a place for each key, they are read in between so that their names do not pile up.
const PLACES_AT_ONCE: usize = 10_000;
const IDS_SHOWN: usize = 20;

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub pipeline: String,
    pub destination: String,
    pub found: i64,
    pub missing: i64,
    /// Those of the first few.
    pub missing_ids: Vec<i64>,
    /// Absent where that proves nothing: how many, for each reason.
    pub unjudged: BTreeMap<String, i64>,
    /// These were never to be there, or not yet.
    pub filtered: i64,
    pub dead: i64,
    pub parked: i64,
    pub not_yet_delivered: i64,
    /// Before the range, and no longer in the outbox.
    pub removed_by_retention: i64,
}

/// What is being read, and how many messages of how many.
pub type Show<'a> = &'a (dyn Fn(&str, u64, u64) + Sync);

struct Check<'a> {
    archive: Box<dyn Archive>,
    comparison: Comparison,
    /// Those that have not been read since a message was last expected there.
    places: BTreeSet<String>,
    earliest: Timestamp,
    expected: u64,
    read: u64,
    report: Report,
    show: Show<'a>,
}

/// Also returns the positions that are missing.
pub async fn verify(
    connection: &Connection,
    context: &Context,
    pipeline: &str,
    since: Option<SystemTime>,
    show: Show<'_>,
) -> Result<(Report, Positions)> {
    let spec = find_pipeline(connection, pipeline).await?;
    let route = Route::configure(&spec, &context.host, 0)?;
    let checked = async {
        let archive = route.destination.archive().await?.ok_or_else(|| {
            Error::config(
                format!("pipeline {pipeline:?} sends to something that cannot be read back"),
                "verify reads Kafka, JetStream, Redis and inboxes; `pg-tide trace ID` tells of one message",
            )
        })?;
        let group = &context.relay_group;
        let patient = connection.with_deadline(None);
        let scope = Scope::read(&patient, &spec, &route.policy, group, since).await?;
        let (after, through) = (Position(scope.after), Position(scope.through));
        let mut check = Check {
            archive,
            comparison: Comparison::new(after, through).map_err(no_room)?,
            places: BTreeSet::new(),
            earliest: Timestamp(i64::MAX),
            expected: 0,
            read: 0,
            report: Report {
                pipeline: spec.name.clone(),
                destination: endpoint::describe(&route),
                not_yet_delivered: scope.not_yet_delivered,
                removed_by_retention: if scope.after == scope.removed {
                    scope.removed
                } else {
                    0
                },
                ..Report::default()
            },
            show,
        };
        check
            .read_outbox(connection, context, &spec, &scope)
            .await?;
        check.read_places().await?;
        check.conclude(connection, &scope).await
    };
    checked.await.map_err(|error| route.redactor.error(error))
}

fn no_room(error: io::Error) -> Error {
    Error::outage(format!("cannot use a temporary file: {error}"))
        .with_fix("set TMPDIR to a folder with room for 60 bytes a message")
}

impl Check<'_> {
    async fn read_outbox(
        &mut self,
        connection: &Connection,
        context: &Context,
        spec: &Spec,
        scope: &Scope,
    ) -> Result<()> {
        let table = Table::connect(&context.host.database).await?;
        let (mut after, through) = (Position(scope.after), Position(scope.through));
        while after < through {
            let total = (scope.through - scope.after) as u64;
            (self.show)("the outbox", (after.0 - scope.after) as u64, total);
            let page = table.read(OutboxId(scope.outbox_id), after, false).await?;
            let (began_after, mut messages) = (after, Vec::new());
            for row in page.rows {
                let Row::Item(item) = row else { break };
                let (Item::Message(message) | Item::Gone(message)) = &item;
                if message.position > through {
                    break;
                }
                self.report.removed_by_retention += message.position.0 - after.next().0;
                after = message.position;
                match item {
                    Item::Message(message) if scope.was_wanted(&message) => messages.push(message),
                    Item::Message(_) => self.report.filtered += 1,
                    Item::Gone(_) => {
                        let why = "their rows were deleted from the outbox by hand".to_owned();
                        *self.report.unjudged.entry(why).or_default() += 1;
                    }
                }
            }
            if after == began_after {
                // Retention has come further meanwhile, or a row is about to be visible.
                after = after.max(page.floor.min(through));
                self.report.removed_by_retention += after.0 - began_after.0;
                tokio::time::sleep(Duration::from_millis(10)).await;
            }

            let ids = Vec::from_iter(messages.iter().map(|message| message.id.0));
            let (sql, group) = (include_str!("set_aside.sql"), &context.relay_group);
            let rows = connection
                .rows(sql, &[&spec.id, group, &spec.name, &ids])
                .await?;
            let set_aside: HashMap<i64, bool> =
                rows.iter().map(|row| (row.get(0), row.get(1))).collect();
            for message in &messages {
                match set_aside.get(&message.id.0) {
                    Some(true) => self.report.parked += 1,
                    Some(false) => self.report.dead += 1,
                    None => self.expect(message)?,
                }
            }
            if self.places.len() >= PLACES_AT_ONCE {
                self.read_places().await?;
            }
        }
        Ok(())
    }

    fn expect(&mut self, message: &Message) -> Result<()> {
        let address = self.archive.address(message)?;
        self.comparison.expect(&address, message).map_err(no_room)?;
        self.places.insert(address.place);
        self.earliest = self.earliest.min(message.created_at);
        self.expected += 1;
        Ok(())
    }

    async fn read_places(&mut self) -> Result<()> {
        while let Some(place) = self.places.pop_first() {
            let mut written = Ok(());
            let mut found = |part, name: &str| {
                if written.is_ok() {
                    written = self.comparison.found(&place, part, name);
                }
                self.read += 1;
                if self.read % 1024 == 1 {
                    (self.show)(&place, self.read.min(self.expected), self.expected);
                }
            };
            let since = self.earliest.minus(MARGIN);
            let blind_spots = self.archive.read(&place, since, &mut found).await?;
            written.map_err(no_room)?;
            self.comparison.set_blind_spots(&place, blind_spots);
        }
        Ok(())
    }

    async fn conclude(self, connection: &Connection, scope: &Scope) -> Result<(Report, Positions)> {
        let (mut report, outcome) = (self.report, self.comparison.finish().map_err(no_room)?);
        report.found = outcome.found;
        report.unjudged.extend(outcome.unjudged);
        report.missing = outcome.missing.iter().count() as i64;
        let first = Vec::from_iter(outcome.missing.iter().take(IDS_SHOWN).map(|at| at.0));
        let sql = "SELECT ARRAY(SELECT (tide._offset_at($1, at)).message_id FROM unnest($2::bigint[]) at)";
        report.missing_ids = connection
            .row(sql, &[&scope.outbox_id, &first])
            .await?
            .get(0);
        Ok((report, outcome.missing))
    }
}
