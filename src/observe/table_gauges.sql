-- Whether each table that should feed an outbox does.
SELECT outbox, table_name, bool_and(problem IS NULL)::integer::float8 AS value FROM tide._feed_health() GROUP BY 1, 2
