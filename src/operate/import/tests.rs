use serde_json::{Value, json};

use super::*;

const MINIMAL: &str = "connector.class=io.debezium.connector.postgresql.PostgresConnector
table.include.list=public.outbox
transforms=outbox
transforms.outbox.type=io.debezium.transforms.outbox.EventRouter
";

fn import(text: &str, worker: &str) -> Result<Import> {
    let options = Options {
        worker: Properties::parse(worker)?,
        ..Options::default()
    };
    debezium(Properties::parse(text)?, options)
}

fn with(more: &str) -> Import {
    import(&[MINIMAL, more].concat(), "").unwrap()
}

fn names(remarks: &[Remark]) -> Vec<&str> {
    remarks.iter().map(|remark| &*remark.setting).collect()
}

#[test]
fn json_with_or_without_its_wrapper_and_properties_give_the_same_sql() {
    let pairs = MINIMAL.lines().filter_map(|line| line.split_once('='));
    let mut config = Value::from_iter(pairs);
    config["transforms.outbox.route.tombstone.on.empty.payload"] = json!(true);
    let sql = with("transforms.outbox.route.tombstone.on.empty.payload : TRUE ").sql;
    assert!(sql.contains("'tombstones', true"), "{sql}");
    for json in [json!({"name": "a", "config": config}), config] {
        assert_eq!(import(&json.to_string(), "").unwrap().sql, sql);
    }
}

#[test]
fn each_setting_is_honoured_named_or_not_needed() {
    let remarks = with(
        "transforms=outbox, mask
         transforms.mask.type=org.apache.kafka.connect.transforms.MaskField$Value
         transforms.outbox.table.field.event.timestamp=created_at
         transforms.outbox.table.fields.additional.placement=shard:partition
         transforms.outbox.route.topic.regex=(.*)-(.*)
         value.converter=io.confluent.connect.avro.AvroConverter
         binary.handling.mode=bytes
         time.precision.mode=connect
         topic.creation.default.partitions=12
         extended.headers.enabled=false
         slot.name=debezium
         some.future.setting=1",
    )
    .remarks;
    let expected = [
        "value.converter",
        "transforms.mask.type",
        "transforms.outbox.route.topic.regex",
        "transforms.outbox.table.fields.additional.placement",
        "transforms.outbox.table.field.event.timestamp",
        "some.future.setting",
        "time.precision.mode",
        "topic.creation.default.partitions",
    ];
    assert_eq!(names(&remarks.not_honoured), expected);
    let expected = [
        "key.converter",
        "bootstrap.servers",
        "message.prefix.exclude.list",
    ];
    assert_eq!(names(&remarks.to_check), expected);
    assert_eq!(remarks.not_needed, ["slot.name"]);
}

#[test]
fn the_worker_gives_what_the_connector_does_not() {
    let worker = "bootstrap.servers=PLAINTEXT://a:9092, b:9092
                  key.converter=org.apache.kafka.connect.json.JsonConverter
                  key.converter.schemas.enable=false
                  value.converter=org.apache.kafka.connect.storage.StringConverter";
    let connector = [
        MINIMAL,
        "value.converter=JsonConverter\nkey.converter.schemas.enable=true",
    ];
    let sql = import(&connector.concat(), worker).unwrap().sql;
    for expected in [
        "'brokers', 'a:9092,b:9092'",
        "'key_converter', 'json'",
        "'converter', 'json_with_schema'",
    ] {
        assert!(sql.contains(expected), "{sql}");
    }
}

#[test]
fn no_secret_is_repeated_even_from_a_broken_file() {
    let secrets = "database.password=hunter2
         value.converter.basic.auth.user.info=me:hunter2
         producer.override.bootstrap.servers=me:hunter2@kafka:9092
         producer.override.sasl.mechanism=hunter2
         producer.override.sasl.jaas.config=PlainLoginModule required password=\"hunter2\";
         producer.override.ssl.key.password=first half
         hunter2 and the rest
         transforms.outbox.route.topic.replacement=${vault:hunter2}";
    let shown = json!(with(secrets)).to_string();
    assert!(!shown.contains("hunter2") && shown.contains("${env:KAFKA_PASSWORD}"));
    for broken in [r#"{"database.password": "hunter2" x}"#, "a=hunter2\\u12"] {
        let error = import(broken, "").unwrap_err().to_string();
        assert!(
            error.contains("line 1") && !error.contains("hunter2"),
            "{error}"
        );
    }
}

#[test]
fn what_is_no_outbox_connector_of_one_table_is_refused_with_the_fix() {
    for (change, fix) in [
        ("connector.class=MySqlConnector", "one connector's config"),
        ("transforms=", "tide.enable_outbox"),
        ("table.include.list=public.a,public.b", "--table"),
        ("table.include.list=public.outbox.*", "--table"),
        ("transforms.outbox.route.by.field=${env:X}", "in its place"),
        ("extended.headers.enabled=yes", "runs with"),
    ] {
        let error = import(&[MINIMAL, change].concat(), "").unwrap_err();
        assert!(error.fix().unwrap().contains(fix), "{change}: {error}");
    }
    let sql = with(r"table.include.list=^shop\\.OutboxEvent$").sql;
    assert!(sql.contains(r#"'shop."OutboxEvent"'"#), "{sql}");
}
