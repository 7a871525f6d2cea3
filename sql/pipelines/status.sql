-- Each pipeline's state and lag.

-- A row for each pipeline and relay group. owner is NULL unless a relay holds the pipeline now. The lag
-- includes the parked messages, which the offset has passed.
CREATE OR REPLACE VIEW tide.relay_pipeline_lag AS
SELECT p.name AS pipeline_name, g.relay_group, p.direction, o.name AS outbox_name, p.backend, p.enabled,
       CASE WHEN NOT p.enabled THEN 'disabled' WHEN held.pid IS NULL THEN 'unowned' ELSE g.state END AS state,
       CASE WHEN held.pid IS NOT NULL THEN g.owner END AS owner,
       r.message_id AS committed_offset, r.position, r.lsn, backlog.messages + coalesce(g.parked_messages, 0) AS lag,
       CASE WHEN backlog.messages IS NOT NULL
            THEN round(greatest(extract(epoch FROM clock_timestamp() - least(backlog.oldest_at, parked.created_at)), 0), 3)::float8
       END AS lag_seconds,
       g.checkpointed_at, g.last_error, g.last_error_at,
       coalesce(g.parked_keys, 0) AS parked_keys, coalesce(g.parked_messages, 0) AS parked_messages,
       CASE WHEN held.pid IS NOT NULL THEN g.limited_by END AS limited_by
FROM tide.pipelines p
LEFT JOIN tide.outboxes o ON o.id = p.outbox_id
LEFT JOIN tide.pipeline_progress g ON g.pipeline_id = p.id
LEFT JOIN tide.relay_groups rg ON rg.name = g.relay_group
LEFT JOIN tide.advisory_locks held ON held.class = tide._lock_class() + rg.id AND held.key = p.id
LEFT JOIN tide.readers r ON r.kind = 'pipeline' AND r.name = p.name AND r.relay_group IS NOT DISTINCT FROM g.relay_group
LEFT JOIN LATERAL tide._backlog(r.outbox_id, r.position, r.skip) backlog ON true
LEFT JOIN LATERAL tide._oldest_parked(CASE WHEN g.parked_messages > 0 THEN p.id END, g.relay_group) parked ON true;
