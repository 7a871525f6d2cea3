//! From the config of a Debezium outbox connector to the SQL that replaces it. It needs no database.

mod file;
mod kafka;
mod remarks;
mod router;
mod script;
#[cfg(test)]
mod tests;

pub use file::Properties;
pub use remarks::{Remark, Remarks};
use script::Script;
use serde::Serialize;

use crate::{
    error::{Error, Result},
    format::router::Converter,
    pg::quote_ident,
};

/// What the connector's own config may not say.
#[derive(Default)]
pub struct Options {
    pub worker: Properties,
    pub brokers: Option<String>,
    pub table: Option<String>,
    pub outbox: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct Import {
    pub sql: String,
    pub pipeline: String,
    #[serde(flatten)]
    pub remarks: Remarks,
}

pub fn debezium(mut connector: Properties, options: Options) -> Result<Import> {
    let (mut worker, mut remarks) = (options.worker, Remarks::default());
    let class = connector.take("connector.class").unwrap_or_default();
    if !class.contains("PostgresConnector") {
        return Err(Error::config(
            "connector.class is missing, or is not Debezium's PostgresConnector",
            "give one connector's config, as JSON or as properties",
        ));
    }
    let mut converter = |name| kafka::converter(name, &mut connector, &mut worker, &mut remarks);
    let (key_converter, converter) = (converter("key.converter")?, converter("value.converter")?);
    let routing = router::read(&mut connector, converter, &mut remarks)?;
    let (schema, table) = table(&mut connector, options.table, &mut remarks)?;
    let brokers = options.brokers.as_deref();
    let connection = kafka::connection(&mut connector, &mut worker, brokers, &mut remarks);

    frames(&mut connector, &mut remarks);

    let server = connector.take("topic.prefix");
    let server = server.or(connector.take("database.server.name"));
    let has_named_struct = converter == Converter::JsonWithSchema && !routing.envelope.is_empty();
    let server = router::literal("topic.prefix", server.filter(|_| has_named_struct), "")?;
    let envelope_name = [&*server, &schema, &table].join(".");
    let envelope_name = envelope_name.replace('{', "{{").replace('}', "}}");
    if connector.flag("extended.headers.enabled")? != Some(false) {
        let reason = "the headers __debezium.context.*, which recent versions add, are not sent";
        remarks.not_honoured("extended.headers.enabled", reason);
    }
    remarks.leave("", connector);
    // The worker's other settings are about Connect itself.
    remarks.leave("", worker.only("header.converter"));

    let outbox = options.outbox.unwrap_or_else(|| table.clone());
    let script = Script {
        table: [schema, table].map(|name| identifier(&name)).join("."),
        pipeline: format!("{outbox}-to-kafka"),
        outbox,
        connection,
        converter,
        key_converter,
        routing,
        envelope_name: envelope_name + ".{aggregate_type}.Value",
    };
    Ok(Import {
        sql: script.write(&remarks),
        pipeline: script.pipeline,
        remarks,
    })
}

/// Debezium reads every logical message, and so pg-tide's own. It sends them to a topic that may not
/// exist, through a converter that may fail on them.
fn frames(connector: &mut Properties, remarks: &mut Remarks) {
    const EXCLUDED: &str = "message.prefix.exclude.list";
    const INCLUDED: &str = "message.prefix.include.list";
    let (excluded, included) = (connector.list(EXCLUDED), connector.list(INCLUDED));
    let has_ours = |list: &[String]| list.iter().any(|it| matches!(&**it, "pg_tide" | ".*"));
    if !included.is_empty() {
        remarks.not_honoured(
            INCLUDED,
            "an application's own logical messages are not sent",
        );
    }
    if !has_ours(&excluded) && (included.is_empty() || has_ours(&included)) {
        let reason = "BEFORE this SQL runs, set it to pg_tide on each connector of this database, \
                      or Debezium sends pg-tide's own messages to Kafka or fails on them";
        remarks.to_check(EXCLUDED, reason);
    }
}

/// The schema and the name. Debezium's list is of regular expressions, which mostly spell one name.
fn table(
    connector: &mut Properties,
    given: Option<String>,
    remarks: &mut Remarks,
) -> Result<(String, String)> {
    const LIST: &str = "table.include.list";
    let listed = [connector.list(LIST), connector.list("table.whitelist")].concat();
    let spelled = |pattern: &String| {
        let name = pattern.trim_matches(['^', '$']).replace("[.]", ".");
        let is_plain = |c: char| c.is_alphanumeric() || "._-".contains(c);
        Some(name.replace(['\\', '"'], "")).filter(|name| name.chars().all(is_plain))
    };
    let only = match &listed[..] {
        [only] => spelled(only).filter(|name| name.matches('.').count() == 1),
        _ => None,
    };
    if only.is_none() {
        remarks.to_check(LIST, "only this one table is published");
    }
    let name = given.or(only).ok_or_else(|| {
        Error::config(
            format!("{LIST} does not name exactly one table, with its schema"),
            "name the outbox table: --table public.outbox",
        )
    })?;
    let (schema, table) = name.split_once('.').unwrap_or(("public", &name));
    Ok([schema, table].map(|it| it.trim_matches('"').into()).into())
}

fn identifier(name: &str) -> String {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
    match name.chars().all(is_plain) {
        true => name.into(),
        false => quote_ident(name),
    }
}
