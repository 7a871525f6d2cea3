-- The gauges that only the database knows, for the relay group $1.
SELECT name, pipeline, direction, value::float8
FROM (
    SELECT gauge.name, l.pipeline_name AS pipeline, l.direction, gauge.value
    FROM tide.relay_pipeline_lag l,
    LATERAL (VALUES
        ('pipeline_enabled', l.enabled::integer),
        ('consumer_lag', l.lag),
        ('consumer_lag_seconds', l.lag_seconds),
        ('dlq_depth', (SELECT count(*) FROM tide.dead_letters d
                       WHERE d.pipeline_name = l.pipeline_name AND d.relay_group = $1 AND d.resolved_at IS NULL))
    ) AS gauge(name, value)
    WHERE coalesce(l.relay_group, $1) = $1
    UNION ALL
    SELECT gauge.name, NULL, NULL, gauge.value
    FROM tide.slot_status s,
    LATERAL (VALUES
        ('slot_streaming', (s.state = 'streaming')::integer),
        ('slot_retained_bytes', s.retained_bytes),
        ('slot_lag_bytes', s.lag_bytes),
        ('slot_headroom_bytes', s.headroom_bytes)
    ) AS gauge(name, value)
) gauges
WHERE value IS NOT NULL
