//! The SQL that replaces a connector.

use serde_json::{Map, Value};

use super::{
    remarks::Remarks,
    router::{Placed, Routing},
};
use crate::{format::router::Converter, pg::quote_literal};

pub struct Script {
    /// As SQL names it.
    pub table: String,
    pub outbox: String,
    pub pipeline: String,
    pub connection: Map<String, Value>,
    pub converter: Converter,
    pub key_converter: Converter,
    pub routing: Routing,
    pub envelope_name: String,
}

/// With a prefix, since a header named `key` or `event_id` has a meaning that a column need not have.
fn header(column: &str) -> String {
    format!("column.{column}")
}

impl Script {
    pub fn write(&self, remarks: &Remarks) -> String {
        let (outbox, pipeline) = (quote_literal(&self.outbox), quote_literal(&self.pipeline));
        let mut sql = String::from(
            "-- Replaces a Debezium outbox connector. The pipeline starts disabled, and the outbox keeps\n\
             -- each new event for it. Enable it once Debezium has passed this commit and is stopped.\n",
        );
        let lists = [
            ("Not honoured", &remarks.not_honoured),
            ("To check", &remarks.to_check),
        ];
        for (heading, list) in lists.iter().filter(|(_, list)| !list.is_empty()) {
            sql += &format!("--\n-- {heading}:\n");
            sql.extend((list.iter()).map(|it| format!("--   {}: {}\n", it.setting, it.reason)));
        }
        if !remarks.not_needed.is_empty() {
            sql += "--\n-- Not needed:\n";
            let lines = remarks.not_needed.chunks(4);
            sql.extend(lines.map(|names| format!("--   {}\n", names.join(", "))));
        }
        sql + &format!(
            "\nBEGIN;\n\nSELECT tide.outbox_create({outbox});\n\n\
             SELECT tide.outbox_attach({outbox}, {},\n    {});\n\n\
             SELECT tide.relay_set_outbox({pipeline}, {outbox}, 'kafka', jsonb_build_object(\n    {}\n\
             ), p_enabled => false);\n\nCOMMIT;\n",
            quote_literal(&self.table),
            self.columns().join(",\n    "),
            self.config().join(",\n    "),
        )
    }

    fn columns(&self) -> Vec<String> {
        let routing = &self.routing;
        let placed = routing.headers.iter().chain(&routing.envelope);
        let placed = placed.map(|it| format!("{}:{}", it.column, header(&it.column)));
        let trace = (routing.trace_column.iter()).map(|column| format!("{column}:traceparent"));
        let mut headers = Vec::from_iter(placed.chain(trace).map(|it| quote_literal(&it)));
        headers.sort();
        headers.dedup();
        let named = [
            ("p_id_column", &routing.id_column),
            ("p_key_column", &routing.key_column),
            ("p_aggregate_type_column", &routing.route_column),
            ("p_payload_column", &routing.payload_column),
        ];
        let named = named.map(|(name, column)| format!("{name} => {}", quote_literal(column)));
        let mut headers = format!("p_header_columns => ARRAY[{}]::text[]", headers.join(", "));
        if routing.trace_column.is_none() {
            headers += &format!(
                "\n        -- Debezium's default column for a trace, if the table has it, gives the header traceparent.\
                 \n        || ARRAY(SELECT attname::text FROM pg_attribute\
                 \n                 WHERE attrelid = {}::regclass AND attname = 'tracingspancontext')",
                quote_literal(&self.table),
            );
        }
        let others = [
            headers,
            "p_verbatim => true".into(),
            // Debezium reads the WAL, and so also rows that are written with triggers off.
            "p_always => true".into(),
        ];
        named.into_iter().chain(others).collect()
    }

    fn config(&self) -> Vec<String> {
        let routing = &self.routing;
        let connection = self.connection.iter().map(|(key, value)| match value {
            Value::String(text) => (key.as_str(), quote_literal(text)),
            other => (key.as_str(), quote_literal(&other.to_string()) + "::jsonb"),
        });
        let mut pairs = Vec::from_iter(connection);
        pairs.extend([
            ("format", quote_literal("debezium")),
            ("topic", quote_literal(&routing.topic)),
            ("key_converter", quote_literal(self.key_converter.name())),
            ("key_schema", self.schema(&routing.key_column)),
            ("converter", quote_literal(self.converter.name())),
            ("value_schema", self.schema(&routing.payload_column)),
            ("tombstones", routing.tombstones.to_string()),
            ("extra_headers", self.fields(&routing.headers)),
        ]);
        if !routing.envelope.is_empty() {
            pairs.push(("envelope_fields", self.fields(&routing.envelope)));
        }
        if !routing.envelope.is_empty() && self.converter == Converter::JsonWithSchema {
            pairs.push(("envelope_name", quote_literal(&self.envelope_name)));
        }
        pairs.extend(routing.expand_json.then(|| ("expand_json", "true".into())));
        Vec::from_iter(pairs.iter().map(|(key, value)| format!("'{key}', {value}")))
    }

    fn schema(&self, column: &str) -> String {
        let (table, column) = (quote_literal(&self.table), quote_literal(column));
        format!("tide.connect_schema({table}, {column})")
    }

    fn fields(&self, fields: &[Placed]) -> String {
        let field = |Placed { column, name }: &Placed| {
            format!(
                "\n        jsonb_build_object('header', {}, 'name', {}, 'schema', {})",
                quote_literal(&header(column)),
                quote_literal(name),
                self.schema(column),
            )
        };
        let fields = Vec::from_iter(fields.iter().map(field));
        format!("jsonb_build_array({})", fields.join(","))
    }
}
