-- Each pipeline's gauges that only the database knows, for the relay group $1.
SELECT gauge.name, l.pipeline_name AS pipeline, l.direction, gauge.value::float8
FROM tide.relay_pipeline_lag l,
LATERAL (VALUES
    ('pipeline_enabled', l.enabled::integer),
    ('consumer_lag', l.lag),
    ('consumer_lag_seconds', l.lag_seconds),
    ('dlq_depth', (SELECT count(*) FROM tide.dead_letters d
                   WHERE d.pipeline_name = l.pipeline_name AND d.relay_group = $1 AND d.resolved_at IS NULL))
) AS gauge(name, value)
WHERE coalesce(l.relay_group, $1) = $1 AND gauge.value IS NOT NULL
