-- Each pipeline's gauges that need no look at its outbox, for the relay group $1.
SELECT gauge.name, p.name AS pipeline, p.direction, gauge.value::float8
FROM tide.pipelines p LEFT JOIN tide.pipeline_progress own ON own.pipeline_id = p.id AND own.relay_group = $1 AND p.direction = 'forward',
LATERAL (VALUES
    ('pipeline_enabled', p.enabled::integer),
    ('parked_keys', own.parked_keys), ('parked_messages', own.parked_messages),
    ('dlq_depth', (SELECT count(*) FROM tide.dead_letters d
                   WHERE d.pipeline_name = p.name AND d.relay_group = $1 AND d.resolved_at IS NULL))
) AS gauge(name, value)
WHERE gauge.value IS NOT NULL
  AND NOT EXISTS (SELECT FROM tide.pipeline_progress g WHERE g.pipeline_id = p.id HAVING bool_and(g.relay_group <> $1))
UNION ALL
SELECT 'dlq_depth', g.name, 'group',
       (SELECT count(*) FROM tide.dead_letters d WHERE d.pipeline_name = g.name AND d.relay_group = '' AND d.resolved_at IS NULL)
FROM tide.groups g WHERE g.max_attempts IS NOT NULL
