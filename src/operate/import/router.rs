//! The options of Debezium's outbox event router.

use super::{file::Properties, remarks::Remarks};
use crate::{
    error::{Error, Result},
    format::{Alphabet, Template, router::Converter},
};

const PLACEMENT: &str = "table.fields.additional.placement";
const EXPAND: &str = "table.expand.json.payload";

/// A column, and the name under which it goes out.
pub struct Placed {
    pub column: String,
    pub name: String,
}

pub struct Routing {
    pub id_column: String,
    pub key_column: String,
    pub payload_column: String,
    pub route_column: String,
    pub trace_column: Option<String>,
    pub topic: String,
    pub headers: Vec<Placed>,
    pub envelope: Vec<Placed>,
    pub tombstones: bool,
    pub expand_json: bool,
}

pub fn read(
    connector: &mut Properties,
    converter: Converter,
    remarks: &mut Remarks,
) -> Result<Routing> {
    let (prefix, mut options) = find(connector, remarks)?;
    let setting = |name: &str| [&*prefix, name].concat();
    let mut column = |name, usual: &str| literal(&setting(name), options.take(name), usual);
    let mut routing = Routing {
        id_column: column("table.field.event.id", "id")?,
        key_column: column("table.field.event.key", "aggregateid")?,
        payload_column: column("table.field.event.payload", "payload")?,
        route_column: column("route.by.field", "aggregatetype")?,
        trace_column: Some(column("tracing.span.context.field", "")?).filter(|it| !it.is_empty()),
        topic: topic(&prefix, &mut options, remarks),
        headers: Vec::new(),
        envelope: Vec::new(),
        tombstones: (options.flag("route.tombstone.on.empty.payload")?).unwrap_or(false),
        expand_json: false,
    };
    for entry in options.list(PLACEMENT) {
        let entry = literal(&setting(PLACEMENT), Some(entry), "")?;
        let mut parts = entry.split(':').map(str::trim);
        let (column, place) = (parts.next().unwrap_or_default(), parts.next());
        let placed = Placed {
            column: column.into(),
            name: parts.next().unwrap_or(column).into(),
        };
        match place.map(str::to_lowercase).as_deref() {
            Some("header") => routing.headers.push(placed),
            Some("envelope") if converter.writes_json() => routing.envelope.push(placed),
            Some("envelope") => {
                let reason = "only the JSON converter writes an envelope; the value is the payload";
                remarks.not_honoured(setting(PLACEMENT), reason);
            }
            Some("partition") => {
                remarks.not_honoured(setting(PLACEMENT), "the key decides the partition");
            }
            _ => {
                return Err(Error::config(
                    format!("an entry of {} has no known place", setting(PLACEMENT)),
                    "write each as column:header or column:envelope, with an optional :name",
                ));
            }
        }
    }
    if options.flag(EXPAND)?.unwrap_or(false) {
        routing.expand_json = converter == Converter::Json;
        let reason = match routing.expand_json {
            true => "it is the same JSON in other bytes: its spaces, nulls and digits are kept",
            false => "no schema is inferred from a payload, which goes out unexpanded",
        };
        remarks.not_honoured(setting(EXPAND), reason);
    }
    options.take("table.json.payload.null.behavior");
    if options.take("predicate").is_some() {
        options.take("negate");
        remarks.to_check(setting("predicate"), "every row of the table is routed");
    }
    remarks.leave(&prefix, options);
    Ok(routing)
}

/// The router's options and their prefix. Each other transformation is remarked on.
fn find(connector: &mut Properties, remarks: &mut Remarks) -> Result<(String, Properties)> {
    let mut found = None;
    for alias in connector.list("transforms") {
        let prefix = format!("transforms.{alias}.");
        let mut options = connector.section(&prefix);
        let class = options.take("type").unwrap_or_default();
        match class.rsplit('.').next() == Some("EventRouter") && found.is_none() {
            true => found = Some((prefix, options)),
            false => remarks.not_honoured(prefix + "type", "only the outbox router is applied"),
        }
    }
    found.ok_or_else(|| {
        Error::config(
            "the connector's transforms do not include io.debezium.transforms.outbox.EventRouter",
            "only an outbox connector can be imported; tide.enable_outbox publishes a table's changes",
        )
    })
}

/// Connect fills in `${provider:…}` from files and vaults that only it can read.
pub fn literal(setting: &str, value: Option<String>, usual: &str) -> Result<String> {
    match value {
        Some(value) if value.contains("${") => Err(Error::config(
            format!("the setting {setting} refers to a value outside the file"),
            "write the value in its place",
        )),
        value => Ok(value.unwrap_or(usual.into())),
    }
}

fn topic(prefix: &str, options: &mut Properties, remarks: &mut Remarks) -> String {
    const USUAL: &str = "outbox.event.${routedByValue}";
    let regex = options.take("route.topic.regex");
    let pattern = regex.as_deref().map(|it| it.trim_matches(['^', '$']));
    let whole = [
        "(?<routedByValue>.*)",
        "(?<routedByValue>.+)",
        "(.*)",
        "(.+)",
    ];
    if pattern.is_some_and(|pattern| !whole.contains(&pattern)) {
        let reason = "the column's whole value goes into the topic; correct \"topic\" by hand";
        remarks.not_honoured([prefix, "route.topic.regex"].concat(), reason);
    }
    let template = |replacement: &str| {
        (["${routedByValue}", "$1", "$0"].iter()).fold(replacement.to_owned(), |text, group| {
            text.replace(group, "{aggregate_type}")
        })
    };
    let topic = template(&(options.take("route.topic.replacement")).unwrap_or(USUAL.into()));
    if Template::parse(&topic).is_ok_and(|topic| topic.check(Alphabet::Kafka).is_ok()) {
        return topic;
    }
    let reason =
        "it holds more than a topic's name and the routed value; correct \"topic\" by hand";
    remarks.not_honoured([prefix, "route.topic.replacement"].concat(), reason);
    template(USUAL)
}
