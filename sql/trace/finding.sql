-- Finding a message by its id or its event id, and waiting for it.

-- A message, from its outbox or else from the copy that some reader has.
CREATE OR REPLACE FUNCTION tide._message(p_id bigint) RETURNS TABLE (
    outbox_id integer, created_at timestamptz, headers jsonb, "position" bigint, lsn pg_lsn, xid bigint, is_retained boolean
) LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
    SELECT o.id, m.created_at, m.headers, found.position, listed.lsn, CASE WHEN NOT listed.repaired THEN listed.xid END, true
    FROM tide.outboxes o, LATERAL (SELECT * FROM tide.messages WHERE outbox_id = o.id AND id = p_id LIMIT 1) m,
    LATERAL (SELECT tide._position_of(m.outbox_id, p_id) AS position OFFSET 0) found
    LEFT JOIN LATERAL (SELECT * FROM tide._listed(o.id, found.position - 1, found.position) LIMIT 1) listed ON true
    WHERE o.name IS NOT NULL
    UNION ALL
    SELECT p.outbox_id, m.message_created_at, m.headers, m.position, m.lsn, NULL, false
    FROM tide.pipeline_progress g JOIN tide.pipelines p ON p.id = g.pipeline_id,
    LATERAL (SELECT * FROM tide.parked WHERE pipeline_id = p.id AND relay_group = g.relay_group AND message_id = p_id LIMIT 1) m
    UNION ALL
    SELECT g.outbox_id, m.message_created_at, m.headers, m.position, m.lsn, NULL, false
    FROM tide.groups g, LATERAL (SELECT * FROM tide.rejected WHERE group_id = g.id AND message_id = p_id LIMIT 1) m
    UNION ALL
    SELECT outbox_id, message_created_at, headers, position, lsn, NULL, false FROM tide.dead_letters WHERE message_id = p_id
    LIMIT 1
$$;

-- Whether retention has come as far as an id, in one outbox or with NULL in any.
CREATE OR REPLACE FUNCTION tide._may_be_removed(p_outbox integer, p_id bigint) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (SELECT FROM tide.last_removed WHERE outbox_id = coalesce(p_outbox, outbox_id) AND p_id BETWEEN 1 AND message_id)
$$;

CREATE OR REPLACE FUNCTION tide._raise_no_message(p_id bigint) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF tide._may_be_removed(NULL, p_id) THEN
        RAISE no_data_found USING
            MESSAGE = format('message %s has been removed by retention, if it was ever committed', p_id),
            HINT = 'Retention removes only what every reader has passed, and no reader has it parked or as a dead letter.';
    END IF;
    RAISE no_data_found USING
        MESSAGE = format('no committed message has the id %s', coalesce(p_id::text, 'NULL')),
        HINT = 'Pass what tide.outbox_publish returned. Its transaction may still be open, or have rolled back.';
END $$;

-- A row for each reader of the message's outbox, or one without a reader if it has none.
CREATE OR REPLACE FUNCTION tide.trace(p_id bigint) RETURNS TABLE (
    id bigint, event_id text, outbox text, created_at timestamptz, lsn pg_lsn, xid bigint, "position" bigint,
    reader_kind text, reader text, relay_group text, state text, reason text
) LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    RETURN QUERY
    SELECT p_id, tide._event_id(o.name, p_id, m.headers), o.name, m.created_at, m.lsn, m.xid, m.position,
           f.kind, f.reader, f.relay_group, coalesce(f.state, 'waiting'), CASE WHEN f.state IS NULL THEN 'the outbox has no reader' ELSE f.reason END
    FROM tide._message(p_id) m JOIN tide.outboxes o ON o.id = m.outbox_id
    LEFT JOIN tide._fates(m.outbox_id, p_id, m.position, m.headers ->> 'event_type', NULL) f ON true;
    IF NOT FOUND THEN
        PERFORM tide._raise_no_message(p_id);
    END IF;
END $$;

-- Receivers put the source in front, which a row of an attached table has.
CREATE OR REPLACE FUNCTION tide._is_event(p_headers jsonb, p_event_id text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN p_headers ->> 'event_id' = p_event_id OR (p_headers ->> 'event_source') || ':' || (p_headers ->> 'event_id') = p_event_id;

-- The ids of some messages with an event id. No index has the header, since every publish would pay for it,
-- so finding one reads the messages with ids above p_after.
CREATE OR REPLACE FUNCTION tide._ids_of_event(p_event_id text, p_after bigint) RETURNS bigint[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_custom_plan SET jit = off AS $$
DECLARE
    -- One that we made ends with the outbox and the id, and in the format pg_tide with a further 0.
    v_id bigint := substring(regexp_replace(p_event_id, '([0-9]):[0]$', '\1') FROM ':([0-9]{1,18})$');
BEGIN
    IF EXISTS (SELECT FROM tide._message(v_id) m JOIN tide.outboxes o ON o.id = m.outbox_id
               WHERE strpos(p_event_id, o.name || ':' || v_id) > 0 AND nullif(m.headers ->> 'event_id', '') IS NULL) THEN
        RETURN ARRAY[v_id];
    END IF;
    RETURN ARRAY(
        SELECT id FROM tide.messages WHERE outbox_id = ANY (ARRAY(SELECT id FROM tide.outboxes WHERE name IS NOT NULL))
          AND id > p_after AND tide._is_event(headers, p_event_id)
        UNION SELECT message_id FROM tide.parked WHERE message_id > p_after AND tide._is_event(headers, p_event_id)
        UNION SELECT message_id FROM tide.rejected WHERE message_id > p_after AND tide._is_event(headers, p_event_id)
        UNION SELECT message_id FROM tide.dead_letters WHERE message_id > p_after AND (event_id = p_event_id OR tide._is_event(headers, p_event_id))
        ORDER BY 1 DESC LIMIT 20);
END $$;

-- Also finds a scheduled message, by its event id or its schedule key.
CREATE OR REPLACE FUNCTION tide.trace(p_id_or_event_id text) RETURNS TABLE (
    id bigint, event_id text, outbox text, created_at timestamptz, lsn pg_lsn, xid bigint, "position" bigint,
    reader_kind text, reader text, relay_group text, state text, reason text
) LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    v_number bigint := substring(p_id_or_event_id FROM '^[0-9]{1,18}$');
    v_ids bigint[] := ARRAY(SELECT v_number FROM tide._message(v_number));
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    -- A number may also be an event id. Where it is an id, a look at the newest messages will do.
    v_ids := v_ids || tide._ids_of_event(p_id_or_event_id, CASE v_ids WHEN '{}' THEN 0 ELSE tide._highest_id() - 100000 END);
    RETURN QUERY SELECT t.* FROM (SELECT DISTINCT unnest(v_ids) ORDER BY 1) found(id), tide.trace(found.id) t;
    IF FOUND THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT NULL::bigint, s.headers ->> 'event_id', s.outbox_name, s.scheduled_at, NULL::pg_lsn, NULL::bigint, NULL::bigint, NULL, NULL, NULL,
           'waiting', format('it is scheduled for %s under the key %s', tide._time_text(s.deliver_at), to_json(s.schedule_key))
    FROM tide.scheduled_messages s WHERE p_id_or_event_id IN (s.schedule_key, s.headers ->> 'event_id') LIMIT 20;
    IF FOUND THEN
        RETURN;
    END IF;
    v_number := coalesce(v_number, (SELECT substring(p_id_or_event_id FROM ':([0-9]{1,18})$')::bigint FROM tide.outboxes o
                                    WHERE strpos(p_id_or_event_id, o.name || ':') > 0 LIMIT 1));
    IF v_number IS NOT NULL AND NOT EXISTS (SELECT FROM tide._message(v_number)) THEN
        PERFORM tide._raise_no_message(v_number);
    END IF;
    RAISE no_data_found USING
        MESSAGE = format('no retained message has the event id %s', coalesce(to_json(left(p_id_or_event_id, 200))::text, 'NULL')),
        HINT = 'It was never committed, or retention has removed it after every reader had passed it.';
END $$;

-- The outbox that a pipeline or a consumer group reads, if the caller may publish to it or consume from it.
CREATE OR REPLACE FUNCTION tide._outboxes_read_by(p_reader text) RETURNS integer[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_all integer[] := ARRAY(SELECT outbox_id FROM tide.pipelines WHERE name = p_reader AND direction = 'forward'
                             UNION SELECT outbox_id FROM tide.groups WHERE name = p_reader);
    v_allowed integer[] := ARRAY(SELECT id FROM unnest(v_all) id WHERE tide._caller_may('publish', id) OR tide._caller_may('consume', id));
BEGIN
    PERFORM tide._check_name('reader', p_reader);
    IF v_all = '{}' THEN
        RAISE undefined_object USING
            MESSAGE = format('there is no reader "%s"', p_reader),
            HINT = 'Pass the name of a consumer group, or of a pipeline that reads an outbox.';
    ELSIF v_allowed = '{}' THEN
        PERFORM tide._check_right('publish', v_all[1]);
    END IF;
    RETURN v_allowed;
END $$;

-- Returns once the reader has the message, in each of its relay groups.
CREATE OR REPLACE PROCEDURE tide.wait_delivered(p_id bigint, p_reader text, p_timeout interval DEFAULT '10 seconds')
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    v_outboxes integer[] := tide._outboxes_read_by(p_reader);
    v_began timestamptz := clock_timestamp();
    v_message record;
    v_fate record;
BEGIN
    PERFORM tide._check_range('p_id', p_id, 1, 9223372036854775807), tide._check_delay('p_timeout', p_timeout),
            tide._require_read_committed('wait_delivered');
    SELECT * INTO v_message FROM tide._message(p_id);
    IF NOT FOUND THEN
        PERFORM tide._raise_no_message(p_id);
    ELSIF v_message.outbox_id <> ALL (v_outboxes) THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('message %s is not in the outbox that "%s" reads', p_id, p_reader), HINT = 'Pass a reader of its own outbox.';
    ELSIF EXISTS (SELECT FROM tide.messages WHERE outbox_id = v_message.outbox_id AND id = p_id AND xmin = pg_current_xact_id_if_assigned()::xid) THEN
        RAISE invalid_transaction_state USING
            MESSAGE = format('message %s was published by this transaction, which has not committed', p_id), HINT = 'Commit first.';
    END IF;
    LOOP
        -- Retention may take the message as soon as it is delivered, and with it its position.
        v_message.position := coalesce(v_message.position, (
            SELECT coalesce(tide._position_of(v_message.outbox_id, p_id), CASE WHEN count(*) = 0 THEN tide._floor(v_message.outbox_id) END)
            FROM tide.messages WHERE outbox_id = v_message.outbox_id AND id = p_id));
        SELECT * INTO v_fate FROM tide._fates(v_message.outbox_id, p_id, v_message.position, v_message.headers ->> 'event_type', p_reader)
        ORDER BY state = 'delivered', state IN ('waiting', 'parked') LIMIT 1;
        IF NOT FOUND THEN
            RAISE undefined_object USING MESSAGE = format('reader "%s" has gone', p_reader), HINT = 'It was dropped, or reads another outbox now.';
        END IF;
        EXIT WHEN v_fate.state = 'delivered';
        IF v_fate.state IN ('filtered', 'dead') THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('message %s will not reach "%s": it is %s: %s', p_id, p_reader, v_fate.state, v_fate.reason),
                HINT = format('SELECT * FROM tide.trace(%s); shows every reader.', p_id);
        ELSIF clock_timestamp() >= v_began + p_timeout THEN
            RAISE lock_not_available USING
                MESSAGE = format('message %s did not reach "%s" within %s: it is %s: %s', p_id, p_reader, p_timeout, v_fate.state, v_fate.reason),
                HINT = 'It is not lost. Wait again, or see what `pg-tide status` says.';
        END IF;
        PERFORM pg_sleep(least(0.005 + extract(epoch FROM clock_timestamp() - v_began) / 20, 0.1));
    END LOOP;
END $$;
