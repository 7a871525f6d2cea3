//! pg-tide beside real Debezium, on one table.
