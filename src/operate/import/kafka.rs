//! The brokers and the converters, which a connector takes from its worker unless it names its own.

use serde_json::{Map, Value, json};

use super::{file::Properties, remarks::Remarks};
use crate::{error::Result, format::router::Converter};

const OVERRIDE: &str = "producer.override.";

/// The sink's keys for its connection. Credentials become references to the relay's environment.
pub fn connection(
    connector: &mut Properties,
    worker: &mut Properties,
    brokers: Option<&str>,
    remarks: &mut Remarks,
) -> Map<String, Value> {
    let (mut own, mut usual) = (connector.section(OVERRIDE), worker.section("producer."));
    let mut take = |name| own.take(name).into_iter().chain(usual.take(name)).next();
    let mut config = Map::new();

    let in_files = take("bootstrap.servers").or(worker.take("bootstrap.servers"));
    let brokers = (brokers.map(Into::into)).or(in_files.as_deref().and_then(addresses));
    if brokers.is_none() {
        let reason = "not found: set KAFKA_BROKERS for the relay, or pass --brokers or --worker";
        remarks.to_check("bootstrap.servers", reason);
    }
    let brokers = brokers.unwrap_or("${env:KAFKA_BROKERS}".into());
    config.insert("brokers".into(), brokers.into());

    #[rustfmt::skip]
    let choices: [(_, _, &[&str]); _] = [
        ("security.protocol", "security_protocol", &["plaintext", "ssl", "sasl_plaintext", "sasl_ssl"]),
        ("sasl.mechanism", "sasl_mechanism", &["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"]),
        ("compression.type", "compression", &["none", "gzip", "snappy", "lz4", "zstd"]),
    ];
    for (setting, key, known) in choices {
        let Some(given) = take(setting) else { continue };
        match known.iter().find(|it| it.eq_ignore_ascii_case(&given)) {
            Some(choice) => _ = config.insert(key.into(), json!(choice)),
            None => remarks.not_honoured(setting, "pg-tide does not know this value"),
        }
    }
    if take("sasl.jaas.config").is_some() {
        let reason = match config.get("sasl_mechanism").and_then(Value::as_str) {
            Some("OAUTHBEARER") => "add oauth_token_url, oauth_client_id and oauth_client_secret",
            Some("AWS_MSK_IAM") => "the relay needs AWS credentials of its own",
            _ => {
                config.insert("sasl_username".into(), "${env:KAFKA_USERNAME}".into());
                config.insert("sasl_password".into(), "${env:KAFKA_PASSWORD}".into());
                "set KAFKA_USERNAME and KAFKA_PASSWORD for the relay"
            }
        };
        remarks.to_check("sasl.jaas.config", reason);
    }
    match take("max.request.size").map(|size| size.parse::<u32>()) {
        Some(Ok(size)) => {
            _ = config.insert("properties".into(), json!({"message.max.bytes": size}))
        }
        Some(Err(_)) => remarks.not_honoured("max.request.size", "it is not a number"),
        None => {}
    }
    remarks.leave(OVERRIDE, own);
    remarks.leave("producer.", usual);
    config
}

/// None unless each is a host and a port, so that no login in it is repeated.
fn addresses(servers: &str) -> Option<String> {
    fn address(server: &str) -> Option<&str> {
        let address = server.trim().rsplit("://").next()?;
        let is_plain = |c: char| c.is_ascii_alphanumeric() || ".-_:[]".contains(c);
        address.chars().all(is_plain).then_some(address)
    }
    let all: Option<Vec<_>> = servers.split(',').map(address).collect();
    all.map(|all| all.join(","))
}

/// `setting` is `key.converter` or `value.converter`.
pub fn converter(
    setting: &str,
    connector: &mut Properties,
    worker: &mut Properties,
    remarks: &mut Remarks,
) -> Result<Converter> {
    let prefix = format!("{setting}.");
    // Connect reads a converter's options only from where it finds its class.
    let (class, mut options) = match connector.take(setting) {
        Some(class) => (Some(class), connector.section(&prefix)),
        None => {
            let unread = connector.section(&prefix).rest();
            (remarks.not_needed).extend(unread.take(1).map(|_| format!("{prefix}*")));
            (worker.take(setting), worker.section(&prefix))
        }
    };
    let has_schemas = options.flag("schemas.enable")?.unwrap_or(true);
    let converter = match class.as_deref().and_then(|class| class.rsplit('.').next()) {
        Some("StringConverter") => Converter::String,
        Some("JsonConverter") if has_schemas => Converter::JsonWithSchema,
        Some("JsonConverter") => Converter::Json,
        Some("ByteArrayConverter" | "BinaryDataConverter" | "ByteBufferConverter") => {
            if setting == "key.converter" {
                remarks.not_honoured(setting, "a key is text, and a bytea column's is base64");
            }
            Converter::Bytes
        }
        Some(_) => {
            let reason = "the column goes out as it is; serialize in the application, into bytea";
            remarks.not_honoured(setting, reason);
            Converter::String
        }
        None => {
            let reason = "it is the worker's, and taken for JSON with schemas; pass --worker";
            remarks.to_check(setting, reason);
            Converter::JsonWithSchema
        }
    };
    remarks.leave(&prefix, options);
    Ok(converter)
}
