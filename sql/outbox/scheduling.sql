-- Messages that are published later.

CREATE OR REPLACE FUNCTION tide._check_schedule_key(p_key text) RETURNS void
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF (octet_length(p_key) BETWEEN 1 AND 1000) IS NOT TRUE THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('p_schedule_key %s', CASE WHEN p_key <> '' THEN 'has more than 1000 bytes' ELSE 'is NULL or empty' END),
            HINT = 'Pass a short text that names the message, such as ''remind-order-42''.';
    END IF;
END $$;

-- The longest that the relay rests between two looks. A notification cuts that short, but a transaction
-- that has notified cannot be prepared, so where one might be the relay looks often instead.
CREATE OR REPLACE FUNCTION tide._schedule_period() RETURNS interval LANGUAGE sql STABLE
RETURN CASE current_setting('max_prepared_transactions') WHEN '0' THEN interval '1 second' ELSE interval '50 milliseconds' END;

-- Returns the key, which it makes up if none is given.
CREATE OR REPLACE FUNCTION tide.outbox_schedule(
    p_name text, p_payload jsonb, p_headers jsonb DEFAULT '{}', p_deliver_at timestamptz DEFAULT NULL, p_schedule_key text DEFAULT NULL
) RETURNS text LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_outbox tide.outboxes;
    v_id integer := tide._outbox_to_publish(p_name);
    v_key text := coalesce(p_schedule_key, gen_random_uuid()::text);
    v_headers jsonb := coalesce(p_headers, '{}');
    v_size bigint := length(convert_to(v_headers::text, 'UTF8'))::bigint + length(convert_to(p_payload::text, 'UTF8'));
    v_now timestamptz := clock_timestamp();
BEGIN
    SELECT * INTO v_outbox FROM tide.outboxes WHERE id = v_id;
    IF NOT v_outbox.enabled THEN
        PERFORM tide._refuse_publish(p_name);
    ELSIF (p_deliver_at < 'infinity') IS NOT TRUE THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('p_deliver_at for outbox "%s" is %s', p_name, coalesce(p_deliver_at::text, 'NULL')),
            HINT = 'Pass a time, such as now() + interval ''1 hour''.';
    END IF;
    PERFORM tide._check_schedule_key(v_key), tide._check_message(p_name, p_payload, v_headers, v_size);
    -- Publishing may yet add an event id, and must not fail for it when nobody is there to hear.
    IF nullif(v_headers ->> 'event_id', '') IS NULL THEN
        PERFORM tide._check_message(p_name, p_payload, v_headers || '{"event_id": ""}', v_size + 1024);
    END IF;

    INSERT INTO tide.scheduled (outbox_id, schedule_key, due_at, scheduled_at, size, headers, payload)
    VALUES (v_id, v_key, greatest(p_deliver_at, v_now), v_now, v_size, v_headers, p_payload)
    ON CONFLICT (outbox_id, schedule_key) DO UPDATE
    SET (due_at, scheduled_at, xid, size, headers, payload)
        = (excluded.due_at, excluded.scheduled_at, excluded.xid, excluded.size, excluded.headers, excluded.payload);
    -- Notifying makes commits take turns, so only a message that the relay might look for too late does.
    IF p_deliver_at < v_now + interval '2 seconds' AND tide._schedule_period() >= '1 second' THEN
        PERFORM tide._notify('tide_scheduled', '');
    END IF;
    RETURN v_key;
END $$;

-- The relay removes a row in the transaction that publishes it, so whichever deletes it first has decided.
CREATE OR REPLACE FUNCTION tide.outbox_cancel(p_name text, p_schedule_key text) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off AS $$
DECLARE
    v_id integer := tide._outbox_to_publish(p_name);
BEGIN
    PERFORM tide._check_schedule_key(p_schedule_key);
    DELETE FROM tide.scheduled WHERE outbox_id = v_id AND schedule_key = p_schedule_key;
    RETURN FOUND;
END $$;

-- Publishes at most p_batch of an outbox's due messages, and none after the one that reaches 16 MiB.
-- It starts at the place that p_due_at and p_scheduled_at name, and leaves them at the last one. What has committed
-- since p_seen waits for the next call, as earlier messages of its transaction may lie before that place.
CREATE OR REPLACE FUNCTION tide._publish_due_of(
    p_outbox tide.outboxes, p_now timestamptz, p_seen pg_snapshot, p_batch integer, INOUT p_due_at timestamptz, INOUT p_scheduled_at timestamptz
) LANGUAGE plpgsql AS $$
DECLARE
    v_payloads jsonb[];
    v_headers jsonb[];
BEGIN
    WITH locked AS MATERIALIZED (
        SELECT ctid AS place, due_at, scheduled_at, size FROM tide.scheduled
        WHERE outbox_id = p_outbox.id AND (due_at, scheduled_at) >= (p_due_at, p_scheduled_at) AND due_at <= p_now
          -- A row that was restored from another cluster can have any xid.
          AND (pg_visible_in_snapshot(xid, p_seen) OR NOT pg_visible_in_snapshot(xid, pg_current_snapshot()))
        ORDER BY due_at, scheduled_at LIMIT p_batch FOR UPDATE SKIP LOCKED
    ), taken AS (
        DELETE FROM tide.scheduled WHERE ctid = ANY (ARRAY(
            SELECT place FROM (SELECT place, sum(size) OVER (ORDER BY due_at, scheduled_at ROWS UNBOUNDED PRECEDING) - size AS bytes_before
                               FROM locked) sized WHERE bytes_before < 16777216))
        RETURNING *
    )
    SELECT array_agg(payload ORDER BY due_at, scheduled_at), array_agg(headers ORDER BY due_at, scheduled_at),
           max(due_at), (max(ARRAY[due_at, scheduled_at]))[2]
    INTO v_payloads, v_headers, p_due_at, p_scheduled_at FROM taken;
    IF v_payloads IS NOT NULL AND p_outbox.name IS NOT NULL THEN
        PERFORM tide._publish(p_outbox.id, v_payloads, v_headers);
    END IF;
END $$;

-- For each outbox, the earliest due time up to p_now among the rows that p_seen has and p_before had not.
CREATE OR REPLACE FUNCTION tide._due_when_committed(p_before pg_snapshot, p_seen pg_snapshot, p_now timestamptz) RETURNS jsonb
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT jsonb_object_agg(outbox_id, due_at) FROM (
        SELECT s.outbox_id, min(s.due_at) AS due_at
        FROM (SELECT pg_snapshot_xmax(p_before), pg_snapshot_xmax(p_seen)
              UNION ALL SELECT ended, ended FROM pg_snapshot_xip(p_before) ended WHERE pg_visible_in_snapshot(ended, p_seen)) xids(first, last),
        LATERAL (SELECT outbox_id, due_at FROM tide.scheduled WHERE xid BETWEEN xids.first AND xids.last OFFSET 0) s
        WHERE s.due_at <= p_now GROUP BY s.outbox_id) earliest);
END $$;

-- For the relay: one batch of each outbox, and the seconds until it should call again.
--
-- An old snapshot keeps the rows that are gone. p_places, from the last call, starts each look beyond most
-- of them, and so can miss a row that was locked; NULL looks at everything.
CREATE OR REPLACE FUNCTION tide._publish_due(p_batch integer, INOUT p_places jsonb, OUT seconds float8)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_now timestamptz := clock_timestamp();
    v_next timestamptz := v_now + tide._schedule_period();
    v_seen pg_snapshot := pg_current_snapshot();
    v_places jsonb := jsonb_build_object('since', v_now - interval '1 second', 'seen', v_seen::text);
    v record;
    v_last record;
BEGIN
    IF p_places IS NOT NULL THEN
        SELECT p_places || coalesce(jsonb_object_agg(key, jsonb_build_array(value)), '{}') INTO p_places
        FROM jsonb_each(tide._due_when_committed((p_places ->> 'seen')::pg_snapshot, v_seen, v_now))
        WHERE (value #>> '{}')::timestamptz <= coalesce(p_places -> key ->> 0, p_places ->> 'since')::timestamptz;
    END IF;
    FOR v IN
        SELECT o AS outbox, place.*, first.due_at AS first_at, first.scheduled_at AS first_scheduled_at
        FROM tide.outboxes o,
        LATERAL (SELECT coalesce(p_places -> o.id::text ->> 0, p_places ->> 'since', '-infinity')::timestamptz AS due_at,
                        coalesce(p_places -> o.id::text ->> 1, '-infinity')::timestamptz AS scheduled_at OFFSET 0) place,
        LATERAL (SELECT s.due_at, s.scheduled_at FROM tide.scheduled s
                 WHERE s.outbox_id = o.id AND (s.due_at, s.scheduled_at) >= (place.due_at, place.scheduled_at) AND s.due_at >= place.due_at
                 ORDER BY s.due_at, s.scheduled_at LIMIT 1) first
    LOOP
        IF v.first_at > v_now THEN
            v_next := least(v_next, v.first_at);
            CONTINUE;
        END IF;
        v_places := v_places || jsonb_build_object((v.outbox).id, jsonb_build_array(v.first_at, v.first_scheduled_at));
        CONTINUE WHEN NOT (v.outbox).enabled AND (v.outbox).name IS NOT NULL;
        v_next := least(v_next, v_now + interval '50 milliseconds');
        BEGIN
            -- An outbox at its threshold keeps no other waiting.
            PERFORM set_config('tide.backpressure_timeout', '0', true);
            SELECT * INTO v_last FROM tide._publish_due_of(v.outbox, v_now, v_seen, p_batch, v.due_at, v.scheduled_at);
            IF v_last.p_due_at IS NOT NULL THEN
                v_places := v_places || jsonb_build_object((v.outbox).id, jsonb_build_array(v_last.p_due_at, v_last.p_scheduled_at));
                v_next := v_now;
            END IF;
        EXCEPTION
            WHEN configuration_limit_exceeded THEN NULL;
            WHEN OTHERS THEN RAISE WARNING 'the due messages of outbox "%" were not published: %', (v.outbox).name, SQLERRM;
        END;
    END LOOP;
    p_places := v_places;
    seconds := greatest(extract(epoch FROM v_next - clock_timestamp()), 0);
END $$;

-- For each outbox that has one, how long its oldest due message has waited.
CREATE OR REPLACE FUNCTION tide._overdue() RETURNS TABLE (outbox text, enabled boolean, seconds float8)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
    SELECT o.name, o.enabled, extract(epoch FROM statement_timestamp() - first.due_at)::float8
    FROM tide.outboxes o, LATERAL (SELECT due_at FROM tide.scheduled WHERE outbox_id = o.id AND due_at <= statement_timestamp()
                                   ORDER BY due_at LIMIT 1) first
    WHERE o.name IS NOT NULL ORDER BY o.name
$$;

CREATE OR REPLACE VIEW tide.scheduled_messages AS
SELECT o.name AS outbox_name, s.schedule_key, s.due_at AS deliver_at, s.scheduled_at, s.payload, s.headers
FROM tide.scheduled s JOIN tide.outboxes o ON o.id = s.outbox_id WHERE o.name IS NOT NULL;
