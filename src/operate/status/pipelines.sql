SELECT l.pipeline_name AS name, l.relay_group, l.direction, l.outbox_name AS outbox, i.name AS inbox, l.backend,
       l.state, l.owner, l.lag, l.lag_seconds,
       round(coalesce(a.messages, 0) / 6.0, 1) AS rate, a.p50 AS latency_p50_seconds, a.p99 AS latency_p99_seconds,
       (SELECT count(*) FROM tide.dead_letters d
        WHERE d.pipeline_name = l.pipeline_name AND d.relay_group = l.relay_group AND d.resolved_at IS NULL) AS dead_letters,
       l.last_error, round(extract(epoch FROM now() - l.last_error_at), 1) AS last_error_seconds_ago,
       l.parked_keys, l.parked_messages, l.limited_by,
       CASE WHEN l.parked_keys > 0 THEN (tide._oldest_parked(p.id, l.relay_group)).last_error END AS parked_error
FROM tide.relay_pipeline_lag l
JOIN tide.pipelines p ON p.name = l.pipeline_name
LEFT JOIN tide.inboxes i ON i.id = p.inbox_id
LEFT JOIN (
    SELECT pipeline_name, relay_group, sum(messages) AS messages,
           round(avg(latency_p50_seconds)::numeric, 6) AS p50, round(max(latency_p99_seconds)::numeric, 6) AS p99
    FROM tide.pipeline_activity WHERE measured_at > now() - interval '6 seconds' GROUP BY 1, 2
) a ON (a.pipeline_name, a.relay_group) = (l.pipeline_name, l.relay_group)
ORDER BY l.direction, l.pipeline_name, l.relay_group
