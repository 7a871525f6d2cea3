//! pg-tide beside real Debezium, on one table. `make test-debezium` runs the tests that need its JVM.

mod avro;
mod cut_over;
mod wire;

use std::{path::PathBuf, process::Command};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{
    backends::servers::{Broker, Kafka},
    support::{Database, Output, Process, pg_tide, scratch, tool},
};

const STRING: &str = "org.apache.kafka.connect.storage.StringConverter";
const JSON: &str = "org.apache.kafka.connect.json.JsonConverter";

/// A connector's config as a file, and the topic that it routes to.
struct Connector {
    table: String,
    kafka: Kafka,
    folder: TempDir,
}

impl Connector {
    /// `settings` that begin with a dot are the router's.
    async fn new(db: &Database, table: &str, settings: &[(&str, &str)]) -> Self {
        let mut config = json!({
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "database.hostname": "127.0.0.1", "database.port": db.port(), "database.dbname": db.name,
            "database.user": "postgres", "database.password": "", "database.sslmode": "disable",
            "message.prefix.exclude.list": "pg_tide",
            "plugin.name": "pgoutput", "slot.name": table, "publication.name": table,
            "publication.autocreate.mode": "filtered", "snapshot.mode": "no_data",
            "topic.prefix": format!("shop_{table}"), "table.include.list": format!("public.{table}"),
            "poll.interval.ms": 20, "status.update.interval.ms": 200, "extended.headers.enabled": false,
            "key.converter": STRING, "value.converter": STRING,
            "transforms": "outbox", "transforms.outbox.type": "io.debezium.transforms.outbox.EventRouter",
            "transforms.outbox.route.topic.replacement": "test-${routedByValue}",
        });
        for (name, value) in settings {
            let prefix = if name.starts_with('.') {
                "transforms.outbox"
            } else {
                ""
            };
            config[[prefix, name].concat()] = json!(value);
        }
        let connector = Self {
            table: table.into(),
            kafka: Kafka::with_partitions(12).await,
            folder: scratch(),
        };
        let file = json!({"name": table, "config": config});
        std::fs::write(connector.file(), file.to_string()).unwrap();
        connector
    }

    fn file(&self) -> PathBuf {
        self.folder.path().join("connector.json")
    }

    fn brokers(&self) -> String {
        format!("127.0.0.1:{}", self.kafka.port())
    }

    /// The value of the routing column that leads to its topic.
    fn route(&self) -> &str {
        &self.kafka.topic["test-".len()..]
    }

    /// Runs the SQL that `pg-tide import` prints, and returns the settings that it does not honour.
    async fn import(&self, db: &Database) -> Value {
        let mut command = pg_tide();
        command.args(["import", "debezium", "--output", "json", "--brokers"]);
        let output = Output::of(command.arg(self.brokers()).arg(self.file())).await;
        assert!(output.status.success(), "{}", output.stderr);
        let mut import: Value = serde_json::from_str(&output.stdout).unwrap();
        db.sql(import["sql"].as_str().unwrap()).await;
        import["not_honoured"].take()
    }

    async fn enable(&self, db: &Database) {
        let table = &self.table;
        db.sql(&format!("select tide.relay_enable('{table}-to-kafka')"))
            .await;
    }
}

#[tokio::test]
async fn the_imported_sql_publishes_a_replicas_rows_with_their_trace() {
    const TRACE: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    let db = Database::new().await;
    db.sql("create table outbox (id int, aggregatetype text, aggregateid text, payload jsonb, tracingspancontext text)").await;
    Connector::new(&db, "outbox", &[]).await.import(&db).await;
    let insert = format!(
        "set session_replication_role = replica; insert into outbox values (1, 'a', 'b', '1', 'traceparent={TRACE}')"
    );
    db.superuser().await.batch_execute(&insert).await.unwrap();
    let traces = "select array(select headers ->> 'traceparent' from tide.tide_outbox_messages)";
    assert_eq!(db.value::<Vec<String>>(traces).await, [TRACE]);
}

/// Debezium, once each of these connectors is streaming.
async fn debezium(db: &Database, connectors: &[&Connector]) -> Process {
    let mut java = Command::new(tool("java-debezium"));
    let source = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/it/debezium/Connector.java"
    );
    java.args(["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", source]);
    java.arg(connectors[0].brokers());
    let process = Process::spawn(java.args(connectors.iter().map(|it| it.file())));
    process.lines(connectors.len()).await;
    let tables = Vec::from_iter(connectors.iter().map(|it| &*it.table)).join(",");
    db.until(&format!(
        "select count(*) = {} from pg_replication_slots
         where slot_name = any ('{{{tables}}}') and active and confirmed_flush_lsn is not null",
        connectors.len()
    ))
    .await;
    process
}
