//! The config keys of the format `debezium`, which every sink takes.

use serde::Deserialize;
use serde_json::Value;

use super::{Settings, shared};
use crate::{
    error::{Error, Result},
    format::{
        Alphabet, Format,
        router::{Converter, Field, Router, Schema},
    },
};

#[rustfmt::skip]
const KEYS: &[&str] = &[
    "converter", "key_converter", "key_schema", "value_schema", "extra_headers", "envelope_fields",
    "envelope_name", "expand_json", "tombstones",
];

const SCHEMA: &str = "a schema such as {\"type\": \"string\", \"optional\": false}, \
                      which tide.connect_schema gives for a column";

pub fn read(settings: &mut Settings, format: Format) -> Result<Router> {
    if format != Format::Debezium {
        let mut given = settings.unread().keys();
        return match given.find(|key| KEYS.contains(&key.as_str())) {
            None => Ok(Router::default()),
            Some(key) => Err(Error::config(
                format!("config key {key:?} is only for the format debezium"),
                "add \"format\": \"debezium\", or remove the key",
            )),
        };
    }
    let converter = settings.choice("converter", Converter::NAMES)?;
    let converter = converter.unwrap_or_default();
    let key_converter = settings.choice("key_converter", Converter::NAMES)?;
    let key_converter = key_converter.unwrap_or(converter);
    // `string` alone is what a pipeline has without any of these keys: it sends every header.
    let is_routers = converter != Converter::String || key_converter != Converter::String;
    let router = Router {
        converter,
        key_converter,
        key_schema: schema(settings, "key_schema")?,
        value_schema: schema(settings, "value_schema")?,
        extra_headers: fields(settings, "extra_headers")?.or(is_routers.then(Vec::new)),
        envelope_fields: fields(settings, "envelope_fields")?.unwrap_or_default(),
        envelope_name: shared::template(settings, "envelope_name", Alphabet::Any)?,
        expand_json: settings.flag("expand_json")?.unwrap_or(false),
        converts_empty: !settings.flag("tombstones")?.unwrap_or(true),
    };
    if !router.envelope_fields.is_empty() && !converter.writes_json() {
        let expected = "json or json_with_schema, which \"envelope_fields\" needs";
        return Err(settings.invalid("converter", expected));
    }
    if router.expand_json && converter != Converter::Json {
        return Err(settings.invalid("converter", "json, which \"expand_json\" needs"));
    }
    Ok(router)
}

fn schema(settings: &mut Settings, key: &'static str) -> Result<Option<Schema>> {
    let schema = settings.take(key).map(serde_json::from_value).transpose();
    schema.map_err(|_| settings.invalid(key, SCHEMA))
}

fn fields(settings: &mut Settings, key: &'static str) -> Result<Option<Vec<Field>>> {
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Given {
        header: String,
        name: Option<String>,
        schema: Option<Schema>,
    }
    let field = |item: Value| {
        let given: Given = match item {
            Value::String(header) => serde_json::from_value(Value::from_iter([("header", header)])),
            other => serde_json::from_value(other),
        }
        .ok()?;
        Some(Field {
            name: given.name.unwrap_or_else(|| given.header.clone()),
            header: given.header,
            schema: given.schema.unwrap_or(Schema::string(true)),
        })
    };
    let fields = match settings.take(key) {
        None => return Ok(None),
        Some(Value::Array(items)) => items.into_iter().map(field).collect(),
        Some(item) => field(item).map(|field| vec![field]),
    };
    let expected = "a list of headers, each a name or such as \
                    {\"header\": \"event_type\", \"name\": \"eventType\"}";
    fields
        .map(Some)
        .ok_or_else(|| settings.invalid(key, expected))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::backend::Secrets;

    fn router(format: Format, config: Value) -> Result<Router> {
        read(&mut Settings::new(&config, &Secrets::default())?, format)
    }

    #[test]
    fn a_converter_other_than_string_leaves_only_the_routers_headers() {
        let headers = |config| router(Format::Debezium, config).unwrap().extra_headers;
        assert!(headers(json!({"converter": "string"})).is_none());
        assert!(headers(json!({"converter": "json"})).unwrap().is_empty());
        let named = headers(json!({"extra_headers": ["a", {"header": "b", "name": "c"}]}));
        let names = named.unwrap().into_iter().map(|it| it.header + &it.name);
        assert_eq!(Vec::from_iter(names), ["aa", "bc"]);
    }

    #[test]
    fn a_key_that_cannot_work_is_refused_with_the_fix() {
        let error = router(Format::Native, json!({"converter": "json"})).unwrap_err();
        assert!(error.fix().unwrap().contains(r#""format": "debezium""#));
        for (config, fix) in [
            (json!({"converter": "avro"}), "json_with_schema"),
            (json!({"key_schema": {"type": "uuid"}}), "connect_schema"),
            (json!({"extra_headers": [{"name": "a"}]}), "list of headers"),
            (json!({"envelope_fields": ["a"]}), "envelope_fields"),
            (json!({"expand_json": true}), "expand_json"),
        ] {
            let error = router(Format::Debezium, config).unwrap_err();
            assert!(error.fix().unwrap().contains(fix), "{error}");
        }
    }
}
