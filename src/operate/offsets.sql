SELECT r.kind, r.name, r.relay_group, o.name AS outbox, r.message_id AS offset, r.position, r.lsn,
       backlog.messages AS lag,
       round(greatest(extract(epoch FROM clock_timestamp() - backlog.oldest_at), 0), 3)::float8 AS lag_seconds
FROM tide.readers r
JOIN tide.outboxes o ON o.id = r.outbox_id
CROSS JOIN LATERAL tide._backlog(r.outbox_id, r.position, r.skip) backlog
ORDER BY r.kind DESC, r.name, r.relay_group
