//! Which of an outbox's messages a pipeline should have sent.

use std::time::SystemTime;

use serde::Deserialize;
use serde_json::Value;
use wildmatch::WildMatch;

use crate::{
    error::{Error, Result},
    message::Message,
    operate::records,
    pg::Connection,
    pipeline::{Spec, forward::Policy},
};

#[derive(Deserialize)]
pub struct Scope {
    pub outbox_id: i32,
    /// Positions: the last that retention has removed, and the range to check.
    pub removed: i64,
    pub after: i64,
    pub through: i64,
    pub not_yet_delivered: i64,
    /// Ranges of positions and of ids, in ascending order and each without its end.
    passed_over: Vec<(i64, i64)>,
    skip: Vec<(i64, i64)>,
    filters: Vec<Filter>,
}

/// The `event_types` that the pipeline had after a position.
#[derive(Deserialize)]
struct Filter {
    after: i64,
    event_types: Value,
    #[serde(skip)]
    globs: Option<Vec<WildMatch>>,
}

impl Scope {
    pub async fn read(
        connection: &Connection,
        spec: &Spec,
        policy: &Policy,
        group: &str,
        since: Option<SystemTime>,
    ) -> Result<Self> {
        let sql = include_str!("scope.sql");
        let found = records(connection, sql, &[&spec.name, &group, &since]).await?;
        let mut scope: Self = found.into_iter().next().ok_or_else(|| {
            Error::config(
                format!(
                    "relay group {group:?} has never run pipeline {:?}",
                    spec.name
                ),
                "name its group with --relay-group-id; `pg-tide offsets` lists them",
            )
        })?;
        let now = &spec.config["event_types"];
        if scope.filters.is_empty() {
            scope.filters.push(Filter {
                after: 0,
                event_types: now.clone(),
                globs: None,
            });
        }
        for filter in &mut scope.filters {
            let glob = |glob: &Value| WildMatch::new(glob.as_str().unwrap_or_default());
            filter.globs = match &filter.event_types {
                // With its references resolved.
                same if same == now => policy.event_types.clone(),
                Value::Null => None,
                Value::Array(globs) => Some(globs.iter().map(glob).collect()),
                one => Some(vec![glob(one)]),
            };
        }
        Ok(scope)
    }

    pub fn was_wanted(&self, message: &Message) -> bool {
        let has = |ranges: &[(i64, i64)], number: i64| {
            let index = ranges.partition_point(|(_, end)| *end <= number);
            ranges.get(index).is_some_and(|(start, _)| *start <= number)
        };
        let position = message.position.0;
        let filter = self.filters.iter().rfind(|filter| filter.after < position);
        let matches = |globs: &Vec<WildMatch>| {
            let event_type = message.meaning().event_type.unwrap_or_default();
            globs.iter().any(|glob| glob.matches(&event_type))
        };
        !has(&self.passed_over, position)
            && !has(&self.skip, message.id.0)
            && filter.and_then(|it| it.globs.as_ref()).is_none_or(matches)
    }
}
