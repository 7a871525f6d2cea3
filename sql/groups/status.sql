-- What applications read about consumer groups.

-- A group without an offset may yet be given any, so it stands at the start.
CREATE OR REPLACE FUNCTION tide._group_reader(
    p_group integer, p_outbox integer, OUT "position" bigint, OUT message_id bigint, OUT lsn pg_lsn,
    OUT committed_at timestamptz
) LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    SELECT upper(tide._first_run(s.finished)) - 1, s.committed_at INTO "position", committed_at
    FROM (SELECT * FROM tide._group_state(p_group) OFFSET 0) s WHERE s.finished @> 0::bigint;
    SELECT o.message_id, o.lsn INTO message_id, lsn FROM tide._offset_at(p_outbox, "position") o;
    "position" := coalesce("position", tide._floor(p_outbox));
END $$;

-- The committed messages that a group has not finished, whether sequenced or not, and those given back.
CREATE OR REPLACE FUNCTION tide._group_lag(p_group integer) RETURNS bigint
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN (SELECT (tide._backlog(g.outbox_id, s.head, g.skip)).messages + (tide._rejected_backlog(g.id)).messages + (
                SELECT coalesce(sum(upper(run) - lower(run)), 0)
                FROM unnest(tide._span(tide._floor(g.outbox_id) + 1, s.head) - s.finished) run)
            FROM tide.groups g, tide._group_state(g.id) s WHERE g.id = p_group);
END $$;

CREATE OR REPLACE FUNCTION tide.consumer_lag(p_group text, p_outbox text) RETURNS bigint
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN tide._group_lag((tide._group_of(p_group, p_outbox)).id);
END $$;

CREATE OR REPLACE VIEW tide.tide_consumer_groups AS
SELECT g.name AS group_name, o.name AS outbox_name, g.auto_offset_reset, g.created_at
FROM tide.groups g JOIN tide.outboxes o ON o.id = g.outbox_id;

-- A row for each consumer, or one with none for a group that has no consumer. The offset is the group's.
CREATE OR REPLACE VIEW tide.tide_consumer_offsets AS
SELECT g.name AS group_name, c.name AS consumer_id, r.message_id AS committed_offset, r.position, r.lsn,
       r.committed_at, c.last_heartbeat
FROM tide.groups g CROSS JOIN tide._group_reader(g.id, g.outbox_id) r LEFT JOIN tide.consumers c ON c.group_id = g.id;

CREATE OR REPLACE VIEW tide.consumer_lag AS
SELECT g.name AS group_name, o.name AS outbox_name, c.name AS consumer_id, r.message_id AS committed_offset,
       lag.messages AS lag, c.last_heartbeat
FROM tide.groups g
JOIN tide.outboxes o ON o.id = g.outbox_id
CROSS JOIN tide._group_reader(g.id, g.outbox_id) r
CROSS JOIN tide._group_lag(g.id) AS lag(messages)
LEFT JOIN tide.consumers c ON c.group_id = g.id;

-- What is unfinished of each lease.
CREATE OR REPLACE FUNCTION tide._open_leases(p_group integer)
RETURNS TABLE (consumer text, first_position bigint, last_position bigint, expires_at timestamptz)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
    SELECT nullif(l.consumer, ''), lower(l.held - s.finished), upper(l.held - s.finished) - 1, l.expires_at
    FROM (SELECT epoch, finished FROM tide._group_state(p_group) OFFSET 0) s
    JOIN tide._leases(p_group) l ON l.epoch = s.epoch AND NOT l.held <@ s.finished
$$;

-- lease_start and lease_end are the ids of the first and last message.
CREATE OR REPLACE VIEW tide.tide_consumer_leases AS
SELECT g.name AS group_name, l.consumer AS consumer_id,
       (tide._offset_at(g.outbox_id, l.first_position)).message_id AS lease_start,
       (tide._offset_at(g.outbox_id, l.last_position)).message_id AS lease_end,
       l.first_position, l.last_position, l.expires_at
FROM tide.groups g, tide._open_leases(g.id) l;
