//! The expected bytes are in the forms that Debezium 3.6.3 sent beside Kafka Connect 4.3.0's converters.

use serde_json::json;

use super::*;
use crate::{
    format::{Encoder, Format},
    message::Message,
};

fn schema(json: serde_json::Value) -> Schema {
    serde_json::from_value(json).unwrap()
}

fn converting(converter: Converter, value_schema: Schema) -> Router {
    Router {
        converter,
        key_converter: converter,
        value_schema: Some(value_schema),
        extra_headers: Some(Vec::new()),
        converts_empty: true,
        ..Router::default()
    }
}

fn encoder(router: &Router) -> Encoder {
    Encoder {
        router: router.clone(),
        ..Encoder::sample(Format::Debezium)
    }
}

/// None for a tombstone.
fn value(router: &Router, headers: &str, body: Option<&[u8]>) -> Option<String> {
    let (encoder, message) = (encoder(router), Message::sample_body(headers, body));
    let record = encoder.record(&message, Binding::Kafka);
    (record.kind != Kind::Tombstone).then(|| String::from_utf8(record.body.into()).unwrap())
}

fn key(router: &Router, headers: &str) -> Option<String> {
    let (encoder, message) = (encoder(router), Message::sample(1, headers, "1"));
    let key = encoder.record(&message, Binding::Kafka).key;
    key.map(Cow::into_owned)
}

fn field(name: &str, kind: &str, logical: Option<&str>) -> Field {
    let logical = logical.map(|name| format!("io.debezium.time.{name}"));
    let version = logical.as_ref().map(|_| 1);
    Field {
        header: name.into(),
        name: name.into(),
        schema: schema(
            json!({"type": kind, "optional": true, "name": logical, "version": version}),
        ),
    }
}

#[test]
fn without_options_every_header_goes_out_with_the_key_and_the_payload_as_they_are() {
    let message = Message::sample(7, r#"{"aggregate_id": "a", "id": 1}"#, "[1]");
    let encoder = Encoder::sample(Format::Debezium);
    let record = encoder.record(&message, Binding::Kafka);
    let expected = [
        ("aggregate_id", "a"),
        ("event_id", "orders:7"),
        ("id", "orders:7"),
    ];
    assert_eq!(record.headers, expected.map(|(a, b)| (a.into(), b.into())));
    assert_eq!(
        (record.key.unwrap(), record.body),
        ("a".into(), "[1]".into())
    );
}

#[test]
fn a_key_has_jacksons_escapes_and_its_columns_type() {
    let mut router = converting(Converter::Json, Schema::json());
    let odd = r#"{"aggregate_id": "Zoë \"😀\"\\\n\u001f\u007f/"}"#;
    let expected = "\"Zoë \\\"\\uD83D\\uDE00\\\"\\\\\\n\\u001F\x7f/\"";
    assert_eq!(key(&router, odd).unwrap(), expected);
    assert_eq!(key(&router, r#"{"aggregate_id": ""}"#).unwrap(), r#""""#);
    assert_eq!(key(&router, "{}").unwrap(), "null");

    router.key_converter = Converter::JsonWithSchema;
    router.key_schema = Some(schema(json!({"type": "int64", "optional": true})));
    let expected = r#"{"schema":{"type":"int64","optional":true},"payload":4000}"#;
    assert_eq!(
        key(&router, r#"{"aggregate_id": "4000"}"#).unwrap(),
        expected
    );
    router.key_converter = Converter::String;
    assert_eq!(key(&router, "{}"), None);
}

#[test]
fn json_goes_as_a_string_and_bytes_as_base64() {
    let router = converting(Converter::Json, Schema::json());
    let converted = value(&router, "{}", Some(b"{\"b\":1e3,\n \"a\": 2}"));
    assert_eq!(converted.unwrap(), r#""{\"b\":1e3,\n \"a\": 2}""#);
    let router = converting(Converter::JsonWithSchema, Schema::bytes());
    let expected = r#"{"schema":{"type":"bytes","optional":true},"payload":"MQ=="}"#;
    assert_eq!(value(&router, "{}", Some(b"1")).unwrap(), expected);
}

#[test]
fn null_goes_through_a_json_converter_unless_it_is_to_be_a_tombstone_as_blank_text_is_then() {
    let mut router = converting(Converter::Json, Schema::string(true));
    assert_eq!(value(&router, "{}", None).unwrap(), "null");
    router.converts_empty = false;
    assert_eq!(value(&router, "{}", None), None);
    assert_eq!(value(&router, "{}", Some(b" \t")), None);
    router.value_schema = Some(Schema::bytes());
    assert_eq!(value(&router, "{}", Some(b"")).unwrap(), r#""""#);
    let router = converting(Converter::String, Schema::json());
    assert_eq!(value(&router, "{}", None), None);
}

#[test]
fn extra_headers_follow_the_id_with_times_as_connect_counts_them() {
    let mut router = converting(Converter::Bytes, Schema::bytes());
    router.extra_headers = Some(vec![
        field("absent", "string", None),
        field("at", "string", Some("ZonedTimestamp")),
        field("local", "int64", Some("MicroTimestamp")),
        field("day", "int32", Some("Date")),
    ]);
    let headers = r#"{"at": "2026-01-05T10:00:02.2545+00:00", "local": "2026-01-05T19:00:02.2545",
                      "day": "2026-01-05", "other": 1, "traceparent": "00-a-b-01"}"#;
    let (encoder, message) = (encoder(&router), Message::sample_body(headers, None));
    let record = encoder.record(&message, Binding::Kafka);
    let expected = [
        ("id", "orders:7"),
        ("absent", ""),
        ("at", "2026-01-05T10:00:02.254500Z"),
        ("local", "1767639602254500"),
        ("day", "20458"),
        ("traceparent", "00-a-b-01"),
    ];
    assert_eq!(record.headers, expected.map(|(a, b)| (a.into(), b.into())));
    assert_eq!(record.valueless, [1]);
}

#[test]
fn an_envelope_is_a_struct_in_which_null_reads_as_the_default() {
    let payload = schema(json!({"type": "string", "optional": true, "default": "{}"}));
    let mut router = converting(Converter::JsonWithSchema, payload);
    router.envelope_fields = vec![field("n", "int32", None)];
    router.envelope_name = Template::parse("shop.public.outbox.{aggregate_type}.Value").ok();
    let headers = r#"{"n": "2", "aggregatetype": "order"}"#;
    let expected = concat!(
        r#"{"schema":{"type":"struct","fields":["#,
        r#"{"type":"string","optional":true,"default":"{}","field":"payload"},"#,
        r#"{"type":"int32","optional":true,"field":"n"}],"#,
        r#""optional":false,"name":"shop.public.outbox.order.Value"},"payload":{"payload":"{}","n":2}}"#,
    );
    assert_eq!(value(&router, headers, None).unwrap(), expected);

    (router.converter, router.expand_json) = (Converter::Json, true);
    let expanded = value(&router, headers, Some(b"{\"a\":\n1.10}"));
    assert_eq!(expanded.unwrap(), r#"{"payload":{"a": 1.10},"n":2}"#);
}
