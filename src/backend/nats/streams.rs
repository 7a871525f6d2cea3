//! Finding the stream that stores a subject, or making one.

use serde_json::{Value, json};

use super::{
    api::{self, Failure, Why, texts},
    connection::Connection,
    names::{covers, read_name},
};
use crate::{
    backend::{Settings, shared},
    error::{Error, Result},
};

/// Marks the streams that we made, which are the only ones that we ever change.
const OURS: &str = "Created by pg-tide";
const NOT_FOUND: Why = Why::Code(10059);
const NOT_A_CLUSTER: Why = Why::Code(10074);
const NEEDS_MAX_BYTES: Why = Why::Code(10113);
/// No peers to put it on, too few resources, and no tier of the account for so many replicas.
const NO_ROOM: [Why; 3] = [Why::Code(10005), Why::Code(10023), Why::Code(10120)];

#[derive(Clone)]
pub struct Streams {
    pub name: Option<String>,
    pub create: bool,
    default_name: String,
    replicas: Option<u8>,
    max_bytes: Option<i64>,
}

impl Streams {
    pub fn read(settings: &mut Settings, default_name: &str) -> Result<Self> {
        Ok(Self {
            name: read_name(settings, "stream")?,
            create: settings.flag("create_stream")?.unwrap_or(true),
            default_name: shared::plain_name(default_name),
            replicas: settings.number("replicas", 1..=5)?,
            max_bytes: settings.number("max_bytes", 1..=i64::MAX)?,
        })
    }

    /// The name of a stream that stores some or all of `filter`.
    pub async fn provide(&self, connection: &Connection, filter: &str) -> Result<String, Failure> {
        let overlapping = storing(connection, filter).await?;
        let name = self.name.as_ref().or(overlapping.first());
        let name = name.unwrap_or(&self.default_name);
        let mut config = info(connection, name).await?["config"].take();
        let mut subjects = texts(&config["subjects"]);

        let may_change = self.create && (config.is_null() || config["description"] == OURS);
        // A mirror has no subjects, and is read by name.
        let will_do = overlapping.contains(name) || (config.is_object() && subjects.is_empty());
        if subjects.iter().any(|subject| covers(subject, filter)) || (will_do && !may_change) {
            return Ok(name.into());
        }
        if !may_change {
            let fix = format!("create a stream for it, or add it to the subjects of {name:?}");
            let error = Error::outage(format!("no stream stores {filter:?}")).with_fix(fix);
            return Err(error.into());
        }
        subjects.retain(|subject| !covers(filter, subject));
        subjects.push(filter);
        let subjects = json!(subjects);
        let changed = match config.is_null() {
            true => self.make(connection, name, subjects).await,
            false => {
                config["subjects"] = subjects;
                api::call(connection, &format!("STREAM.UPDATE.{name}"), &config).await
            }
        };
        match changed {
            Ok(_) => tracing::info!(stream = name, subject = filter, "set up a JetStream stream"),
            // Other streams store the rest.
            Err(_) if will_do => {}
            Err(Failure { why, error }) => {
                let error = error.context(format!("cannot set up stream {name:?}"));
                return Err(Error::into(match why {
                    NEEDS_MAX_BYTES => error.with_fix("set \"max_bytes\""),
                    _ if why == NOT_A_CLUSTER || NO_ROOM.contains(&why) => {
                        error.with_fix("start the missing nodes, or lower \"replicas\"")
                    }
                    _ => error,
                }));
            }
        }
        Ok(name.into())
    }

    async fn make(
        &self,
        connection: &Connection,
        name: &str,
        subjects: Value,
    ) -> Result<Value, Failure> {
        let mut config = json!({
            "name": name, "description": OURS, "storage": "file", "subjects": subjects,
            "num_replicas": self.replicas.unwrap_or(3),
        });
        if let Some(max_bytes) = self.max_bytes {
            // When it is full it refuses new messages, and keeps those that it has acknowledged.
            (config["max_bytes"], config["discard"]) = (max_bytes.into(), "new".into());
        }
        let create = format!("STREAM.CREATE.{name}");
        // Behind a leaf node, only asking tells whether the streams are on a cluster.
        match api::call(connection, &create, &config).await {
            Err(failure) if failure.why == NOT_A_CLUSTER && self.replicas.is_none() => {
                config["num_replicas"] = 1.into();
                api::call(connection, &create, &config).await
            }
            made => made,
        }
    }
}

/// A filter for all subjects with the first word of this one.
pub fn filter_for(subject: String) -> String {
    match subject.split_once('.') {
        Some((first, _)) => format!("{first}.>"),
        None => subject,
    }
}

/// The streams that store some of `filter`.
pub async fn storing(connection: &Connection, filter: &str) -> Result<Vec<String>, Failure> {
    let names = api::call(connection, "STREAM.NAMES", &json!({"subject": filter})).await?;
    Ok(texts(&names["streams"])
        .into_iter()
        .map(Into::into)
        .collect())
}

/// Null if there is no such stream.
pub async fn info(connection: &Connection, name: &str) -> Result<Value, Failure> {
    match api::call(connection, &format!("STREAM.INFO.{name}"), &Value::Null).await {
        Err(failure) if failure.why == NOT_FOUND => Ok(Value::Null),
        answer => answer,
    }
}
