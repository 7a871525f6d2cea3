-- How far each reader has come, and the state of the slot.

-- The functions that views call run with the reader's rights, so those that read tables are SECURITY DEFINER.

-- A group without an offset may yet be given any, so it stands at the start.
CREATE FUNCTION tide._group_reader(
    p_group integer, p_outbox integer, OUT "position" bigint, OUT message_id bigint, OUT lsn pg_lsn,
    OUT committed_at timestamptz
) LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan AS $$
BEGIN
    SELECT upper(tide._first_run(s.finished)) - 1, s.committed_at INTO "position", committed_at
    FROM (SELECT * FROM tide._group_state(p_group) OFFSET 0) s WHERE s.finished @> 0::bigint;
    SELECT o.message_id, o.lsn INTO message_id, lsn FROM tide._offset_at(p_outbox, "position") o;
    "position" := coalesce("position", tide._floor(p_outbox));
END $$;

CREATE INDEX pipelines_by_outbox ON tide.pipelines (outbox_id);

-- Everything that retention must wait for. A pipeline that no relay has run yet reads from its start.
CREATE VIEW tide.readers AS
SELECT p.outbox_id, 'pipeline' AS kind, p.name, g.relay_group,
       coalesce(g.position, p.start_position) AS position, coalesce(g.skip, p.start_skip) AS skip,
       coalesce(g.message_id, 0) AS message_id, g.lsn, p.enabled, g.checkpointed_at AS committed_at
FROM tide.pipelines p LEFT JOIN tide.pipeline_progress g ON g.pipeline_id = p.id
WHERE p.direction = 'forward'
UNION ALL
SELECT g.outbox_id, 'group', g.name, NULL, r.position, g.skip, r.message_id, r.lsn, true, r.committed_at
FROM tide.groups g, tide._group_reader(g.id, g.outbox_id) r;

-- The last position that every reader has passed. With no reader, every message is pending.
CREATE FUNCTION tide._passed(p_outbox integer) RETURNS bigint
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN greatest((SELECT min(position) FROM tide.readers WHERE outbox_id = p_outbox), tide._floor(p_outbox));
END $$;

-- What lies after a position, with the messages that are not sequenced yet.
CREATE FUNCTION tide._backlog(
    p_outbox integer, p_position bigint, p_skip int8multirange, OUT messages bigint, OUT oldest_at timestamptz
) LANGUAGE plpgsql STABLE STRICT SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    SELECT tide._head(p_outbox) - p_position + count(*),
           (SELECT min(m.created_at) FROM tide.messages m
            WHERE m.outbox_id = p_outbox AND m.id = ANY (ARRAY[
                min(waiting.id), (SELECT id FROM tide._listed(p_outbox, p_position, p_position + 1))]))
    INTO messages, oldest_at
    FROM tide._unsequenced(p_outbox) AS waiting(id) WHERE NOT p_skip @> waiting.id;
END $$;

-- A row for each pipeline and relay group. owner is NULL unless a relay holds the pipeline now.
CREATE VIEW tide.relay_pipeline_lag AS
SELECT p.name AS pipeline_name, g.relay_group, p.direction, o.name AS outbox_name, p.backend, p.enabled,
       CASE WHEN NOT p.enabled THEN 'disabled' WHEN held.pid IS NULL THEN 'unowned' ELSE g.state END AS state,
       CASE WHEN held.pid IS NOT NULL THEN g.owner END AS owner,
       r.message_id AS committed_offset, r.position, r.lsn, backlog.messages AS lag,
       CASE WHEN backlog.messages IS NOT NULL
            THEN round(greatest(extract(epoch FROM clock_timestamp() - backlog.oldest_at), 0), 3)::float8
       END AS lag_seconds,
       g.checkpointed_at, g.last_error, g.last_error_at
FROM tide.pipelines p
LEFT JOIN tide.outboxes o ON o.id = p.outbox_id
LEFT JOIN tide.pipeline_progress g ON g.pipeline_id = p.id
LEFT JOIN tide.relay_groups rg ON rg.name = g.relay_group
LEFT JOIN tide.advisory_locks held ON held.class = tide._lock_class() + rg.id AND held.key = p.id
LEFT JOIN tide.readers r ON r.kind = 'pipeline' AND r.name = p.name AND r.relay_group IS NOT DISTINCT FROM g.relay_group
LEFT JOIN LATERAL tide._backlog(r.outbox_id, r.position, r.skip) backlog ON true;

-- One row, also when the slot is missing. headroom_bytes is NULL while max_slot_wal_keep_size is not set.
CREATE VIEW tide.slot_status AS
SELECT tide.slot_name() AS slot_name,
       CASE WHEN slot.slot_name IS NULL THEN 'missing'
            WHEN slot.wal_status = 'lost' OR to_jsonb(slot) ->> 'invalidation_reason' IS NOT NULL THEN 'invalid'
            WHEN slot.active THEN 'streaming' ELSE 'idle' END AS state,
       CASE WHEN slot.active AND tide._sequencer_is_running() THEN s.owner END AS holder,
       slot.active_pid, slot.confirmed_flush_lsn AS confirmed_lsn, slot.restart_lsn, s.mark_lsn AS ledger_lsn,
       (wal.lsn - slot.restart_lsn)::bigint AS retained_bytes,
       (wal.lsn - slot.confirmed_flush_lsn)::bigint AS lag_bytes,
       slot.safe_wal_size AS headroom_bytes,
       coalesce((to_jsonb(slot) ->> 'failover')::boolean, false) AS failover,
       s.epoch, s.repairs, s.repair_reason, s.repaired_at
FROM tide.sequencer s
CROSS JOIN (SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_lsn() END AS lsn) wal
LEFT JOIN pg_catalog.pg_replication_slots slot ON slot.slot_name = tide.slot_name();
