-- How far each of an outbox's readers has come.
--
-- The functions that views call run with the reader's rights, so those that read tables are SECURITY DEFINER.

-- Everything that retention must wait for. A pipeline that no relay has run yet reads from its start.
CREATE OR REPLACE VIEW tide.readers AS
SELECT p.outbox_id, 'pipeline' AS kind, p.name, g.relay_group,
       coalesce(g.position, p.start_position) AS position, coalesce(g.skip, p.start_skip) AS skip,
       coalesce(g.message_id, 0) AS message_id, g.lsn, p.enabled, g.checkpointed_at AS committed_at
FROM tide.pipelines p LEFT JOIN tide.pipeline_progress g ON g.pipeline_id = p.id
WHERE p.direction = 'forward'
UNION ALL
SELECT g.outbox_id, 'group', g.name, NULL, r.position, g.skip, r.message_id, r.lsn, true, r.committed_at
FROM tide.groups g, tide._group_reader(g.id, g.outbox_id) r;

-- The last position that every reader has passed. With no reader every message is pending, unless
-- the outbox expires unread.
CREATE OR REPLACE FUNCTION tide._passed(p_outbox integer) RETURNS bigint
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    RETURN greatest(coalesce((SELECT min(position) FROM tide.readers WHERE outbox_id = p_outbox),
                             (SELECT tide._head(outbox_id) FROM tide.expiring_outboxes WHERE outbox_id = p_outbox)), tide._floor(p_outbox));
END $$;

-- What lies after a position, with the messages that are not sequenced yet.
CREATE OR REPLACE FUNCTION tide._backlog(
    p_outbox integer, p_position bigint, p_skip int8multirange, OUT messages bigint, OUT oldest_at timestamptz
) LANGUAGE plpgsql STABLE STRICT SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    SELECT greatest(tide._head(p_outbox) - p_position, 0) + waiting.messages,
           least((SELECT m.created_at FROM tide.messages m WHERE m.outbox_id = p_outbox AND m.id = waiting.first_id),
                 (SELECT m.created_at FROM tide.messages m
                  WHERE m.outbox_id = p_outbox AND m.id = (SELECT id FROM tide._listed(p_outbox, p_position, p_position + 1))))
    INTO messages, oldest_at FROM tide._count_unsequenced(p_outbox, p_skip) waiting;
END $$;
