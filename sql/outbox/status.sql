-- What applications read about outboxes.

CREATE OR REPLACE FUNCTION tide._newest_message(p_outbox integer, OUT id bigint, OUT created_at timestamptz)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off AS $$
BEGIN
    SELECT m.id, m.created_at INTO id, created_at FROM tide.messages m WHERE m.outbox_id = p_outbox
    ORDER BY m.id DESC LIMIT 1;
END $$;

-- What parked messages add to the backlog of the reader that is furthest behind, and the oldest of them.
CREATE OR REPLACE FUNCTION tide._parked_beyond_backlog(p_outbox integer, OUT messages bigint, OUT oldest_at timestamptz)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    SELECT greatest(max(g.parked_messages - (g.position - tide._passed(p_outbox))), 0), min((tide._oldest_parked(p.id, g.relay_group)).created_at)
    INTO messages, oldest_at
    FROM tide.pipelines p JOIN tide.pipeline_progress g ON g.pipeline_id = p.id AND g.parked_keys > 0 WHERE p.outbox_id = p_outbox;
END $$;

CREATE OR REPLACE VIEW tide.outbox_pending AS
SELECT o.name AS outbox_name, backlog.messages + parked.messages AS pending_count, least(backlog.oldest_at, parked.oldest_at) AS oldest_at,
       CASE WHEN backlog.messages + parked.messages > 0 THEN (tide._newest_message(o.id)).id END AS max_id
FROM tide.outboxes o, tide._backlog(o.id, tide._passed(o.id), '{}') backlog, tide._parked_beyond_backlog(o.id) parked
WHERE o.name IS NOT NULL;

-- The slowest reader, if there is a sequenced message that it has not passed.
CREATE OR REPLACE FUNCTION tide._held_by(p_outbox integer) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT jsonb_build_object('kind', kind, 'name', name, 'relay_group', relay_group, 'enabled', enabled,
                              'committed_offset', message_id, 'committed_at', committed_at)
    FROM tide.readers WHERE outbox_id = p_outbox AND position < tide._head(p_outbox)
    ORDER BY position, enabled, name LIMIT 1
$$;

-- The counts come from positions, so they cost the same however many messages are retained.
CREATE OR REPLACE FUNCTION tide.outbox_status(p_name text) RETURNS jsonb
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    v_id integer := tide._outbox_id(p_name);
    v_floor bigint := tide._floor(v_id);
    v_passed bigint := tide._passed(v_id);
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    RETURN (
        SELECT jsonb_build_object(
            'outbox_name', o.name, 'enabled', o.enabled,
            'pending_messages', pending.messages + parked.messages, 'total_messages', pending.messages + v_passed - v_floor,
            'oldest_pending_age_seconds', round(extract(epoch FROM clock_timestamp() - least(pending.oldest_at, parked.oldest_at)), 3),
            'oldest_row', least(pending.oldest_at, (
                SELECT m.created_at FROM tide.messages m
                WHERE m.outbox_id = v_id AND m.id = (tide._offset_at(v_id, v_floor + 1)).message_id)),
            'newest_row', (tide._newest_message(v_id)).created_at,
            'retention_hours', o.retention_hours, 'inline_threshold', o.inline_threshold,
            'readers', (SELECT count(*) FROM tide.readers r WHERE r.outbox_id = v_id), 'held_by', tide._held_by(v_id),
            'tables', ARRAY(SELECT DISTINCT f.relation::text FROM tide._feeds() f WHERE f.outbox_id = v_id),
            'publishers', ARRAY(SELECT pg_get_userbyid(role) FROM tide._holders('publish', v_id) role),
            'consumers', ARRAY(SELECT pg_get_userbyid(role) FROM tide._holders('consume', v_id) role))
        FROM tide.outboxes o, tide._backlog(v_id, v_passed, '{}') pending, tide._parked_beyond_backlog(v_id) parked WHERE o.id = v_id);
END $$;

CREATE OR REPLACE FUNCTION tide._is_passed(p_outbox integer, p_id bigint, p_position bigint) RETURNS boolean
LANGUAGE plpgsql STABLE STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN tide._position_of(p_outbox, p_id) <= p_position AND NOT tide._waits_aside(p_outbox, p_id);
END $$;

-- No time is kept for each message, so consumed_at is that of the slowest reader's latest commit.
-- Neither DISTINCT removes a row. They fix the plan, with one look-up of that reader and one index
-- scan for each outbox, and unlike OFFSET 0 they let a filter on the name or the id through.
CREATE OR REPLACE VIEW tide.tide_outbox_messages AS
SELECT m.id, o.name AS outbox_name, m.payload, m.headers, m.created_at,
       CASE WHEN tide._is_passed(o.id, m.id, o.position) THEN greatest(o.committed_at, m.created_at) END AS consumed_at,
       CASE WHEN o.kind = 'group' AND tide._is_passed(o.id, m.id, o.position) THEN o.reader END AS consumer_group
FROM (
    SELECT DISTINCT ON (o.name) o.id, o.name, slowest.kind, slowest.name AS reader, slowest.position, slowest.committed_at
    FROM tide.outboxes o
    LEFT JOIN LATERAL (SELECT * FROM tide.readers r WHERE r.outbox_id = o.id
                       ORDER BY r.position, r.committed_at DESC NULLS LAST LIMIT 1) slowest ON true
    WHERE o.name IS NOT NULL
) o
CROSS JOIN LATERAL (SELECT DISTINCT ON (id) id, payload, headers, created_at FROM tide.contents WHERE outbox_id = o.id) m;

CREATE OR REPLACE FUNCTION tide._publish_inserted_message() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_outbox integer := tide._outbox_to_publish(NEW.outbox_name);
BEGIN
    IF num_nonnulls(NEW.id, NEW.consumed_at, NEW.consumer_group) > 0 OR NEW.created_at < 'epoch' THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('a message for outbox "%s" sets a column that it cannot', NEW.outbox_name),
            HINT = 'Insert outbox_name, payload and headers, and at most a created_at after 1970.';
    END IF;
    NEW.headers := coalesce(NEW.headers, '{}');
    NEW.created_at := least(NEW.created_at, clock_timestamp());
    NEW.id := (tide._publish(v_outbox, ARRAY[NEW.payload], ARRAY[NEW.headers], p_created_at => NEW.created_at))[1];
    RETURN NEW;
END $$;

CREATE TRIGGER publish INSTEAD OF INSERT ON tide.tide_outbox_messages
FOR EACH ROW EXECUTE FUNCTION tide._publish_inserted_message();
