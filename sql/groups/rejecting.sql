-- Giving a message back, to be polled again later.
--
-- Its position counts as finished, and a copy in tide.rejected takes its place. So the group's leases stay
-- few and whole however many messages wait, and retention goes on. A poll leases due copies as a batch of
-- their own, by their rows.

-- What a reader of JSON sees of a copied message, as in tide.contents.
CREATE OR REPLACE FUNCTION tide._payload_of(p_kind text, p_body bytea, p_headers jsonb) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN CASE WHEN p_kind = 'tombstone' THEN NULL
                WHEN p_kind = 'json' OR (tide._declares_json(p_headers) AND tide._body_is_json(p_body)) THEN convert_from(p_body, 'UTF8')::jsonb
                ELSE jsonb_build_object('pg_tide_base64', replace(encode(p_body, 'base64'), chr(10), '')) END;
END $$;

-- How far a group's polls have come.
CREATE OR REPLACE FUNCTION tide._polled_through(p_group integer) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT upper(finished + leased) FROM tide._group_state(p_group));
END $$;

CREATE OR REPLACE FUNCTION tide._poll_rejected(p_group integer, p_outbox text, p_size integer, p_seconds integer, p_consumer text)
RETURNS TABLE (id bigint, "position" bigint, event_id text, payload jsonb, headers jsonb, created_at timestamptz) LANGUAGE plpgsql AS $$
DECLARE
    v_now timestamptz := clock_timestamp();
    v_through bigint := tide._polled_through(p_group);
    v_ids bigint[];
    v_id bigint;
BEGIN
    SELECT array_agg(message_id ORDER BY message_id) INTO v_ids
    FROM (SELECT message_id, sum(size) OVER (ROWS UNBOUNDED PRECEDING) - size AS bytes_before
          FROM (SELECT r.message_id, length(r.body) AS size FROM tide.rejected r WHERE r.group_id = p_group AND r.retry_at <= v_now
                ORDER BY r.retry_at LIMIT p_size FOR UPDATE SKIP LOCKED) due) sized
    WHERE bytes_before < tide._page_bytes();
    FOREACH v_id IN ARRAY coalesce(v_ids, '{}') LOOP
        UPDATE tide.rejected r
        SET retry_at = v_now + make_interval(secs => p_seconds), polled_at = v_now, consumer = p_consumer,
            polled_by = pg_backend_pid(), is_leased = true, polled_through = v_through
        WHERE r.group_id = p_group AND r.message_id = v_id
        RETURNING r.message_id, r.position, tide._event_id(p_outbox, r.message_id, r.headers),
                  tide._payload_of(r.kind, r.body, r.headers), r.headers, r.message_created_at
        INTO id, "position", event_id, payload, headers, created_at;
        RETURN NEXT;
    END LOOP;
END $$;

-- A message's copy, locked, if the consumer may hold it. An expired one that is locked is being polled by another.
CREATE OR REPLACE FUNCTION tide._lock_rejected(p_group integer, p_id bigint, p_consumer text) RETURNS tide.rejected
LANGUAGE plpgsql AS $$
DECLARE
    v tide.rejected;
BEGIN
    SELECT * INTO v FROM tide.rejected r WHERE group_id = p_group AND message_id = p_id AND tide._may_hold(r, p_consumer) FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        SELECT * INTO v FROM tide.rejected r
        WHERE group_id = p_group AND message_id = p_id AND tide._may_hold(r, p_consumer) AND (retry_at <= clock_timestamp()) IS NOT TRUE FOR UPDATE;
    END IF;
    RETURN v;
END $$;

CREATE OR REPLACE FUNCTION tide._may_hold(p_copy tide.rejected, p_consumer text) RETURNS boolean LANGUAGE sql IMMUTABLE
RETURN ((p_copy).is_leased AND ((p_copy).consumer = p_consumer) IS NOT FALSE AND ((p_copy).finished_by = p_consumer) IS NOT TRUE) IS TRUE;

-- Returns when the lease of a copy's batch now ends.
CREATE OR REPLACE FUNCTION tide._extend_rejected(p_copy tide.rejected, p_seconds integer) RETURNS timestamptz LANGUAGE sql AS $$
    WITH extended AS (
        UPDATE tide.rejected SET retry_at = greatest(p_copy.retry_at, clock_timestamp()) + make_interval(secs => p_seconds), finished_by = NULL
        WHERE group_id = p_copy.group_id AND is_leased AND polled_at = p_copy.polled_at AND polled_by = p_copy.polled_by
          AND nullif(finished_by, '') IS NULL
        RETURNING retry_at
    )
    SELECT min(retry_at) FROM extended
$$;

-- Takes a message out of its consumer's lease and copies it. The result is NULL if the consumer does not hold it.
CREATE OR REPLACE FUNCTION tide._copy_rejected(p_group tide.groups, p_consumer text, p_id bigint) RETURNS tide.rejected
LANGUAGE plpgsql AS $$
DECLARE
    v_position bigint := tide._locate(p_group.outbox_id, p_id);
    v_copy tide.rejected;
BEGIN
    IF (SELECT leased @> v_position AND NOT finished @> v_position FROM tide._group_state(p_group.id)) IS NOT TRUE THEN
        RETURN NULL;
    ELSIF NOT tide._finish_in_lease(p_group, p_consumer, v_position, v_position) THEN
        RETURN NULL;
    END IF;
    INSERT INTO tide.rejected (group_id, message_id, position, lsn, message_created_at, kind, headers, body)
    SELECT p_group.id, p_id, v_position, (tide._offset_at(p_group.outbox_id, v_position)).lsn, m.created_at, m.kind, m.headers,
           CASE m.kind WHEN 'json' THEN convert_to(m.payload::text, 'UTF8') ELSE coalesce(m.body, '') END
    FROM tide.contents m WHERE m.outbox_id = p_group.outbox_id AND m.id = p_id
    ON CONFLICT (group_id, message_id) DO UPDATE SET attempts = 0, polled_at = NULL, polled_by = NULL
    RETURNING * INTO v_copy;
    RETURN v_copy;
END $$;

-- Returns false, as commit_offset does, if the consumer does not hold the message.
CREATE OR REPLACE FUNCTION tide.reject_message(
    p_group text, p_consumer text, p_id bigint, p_error text DEFAULT NULL, p_retry_after interval DEFAULT NULL
) RETURNS boolean LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_group tide.groups := tide._group(p_group, NULL);
    v tide.rejected;
    v_is_dead boolean;
BEGIN
    PERFORM tide._check_range('p_id', p_id, 1, 9223372036854775807), tide._check_delay('p_retry_after', coalesce(p_retry_after, '0')),
            tide._note_consumer(v_group.id, p_consumer, '1 second');
    v := tide._lock_rejected(v_group.id, p_id, p_consumer);
    IF v.message_id IS NULL THEN
        v := tide._copy_rejected(v_group, p_consumer, p_id);
    END IF;
    IF v.message_id IS NULL THEN
        RAISE WARNING USING
            MESSAGE = format('consumer "%s" of group "%s" does not hold message %s, so it was not given back', p_consumer, p_group, p_id),
            HINT = 'It is finished or given back already, another consumer has its lease, or the group was moved.';
        RETURN false;
    END IF;
    PERFORM tide._note_rejection(v, p_consumer);

    -- A dead letter that is retried has one attempt.
    v_is_dead := (v.attempts + 1 >= v_group.max_attempts) IS TRUE OR EXISTS (
        SELECT FROM tide.dead_letters WHERE pipeline_name = p_group AND relay_group = '' AND message_id = p_id AND retry_requested_at IS NOT NULL);
    UPDATE tide.rejected
    SET attempts = attempts + 1, last_error = p_error, is_leased = false, finished_by = NULL,
        retry_at = CASE WHEN NOT v_is_dead
                        THEN clock_timestamp() + coalesce(p_retry_after, tide._delay_after(v_group.retry_schedule, attempts + 1), '0') END
    WHERE group_id = v_group.id AND message_id = p_id;
    IF v_is_dead THEN
        INSERT INTO tide.dead_letters AS known
            (pipeline_name, direction, relay_group, outbox_id, message_id, position, lsn, message_created_at,
             event_id, headers, kind, body, reason, attempts)
        SELECT p_group, 'group', '', o.id, p_id, v.position, v.lsn, v.message_created_at,
               tide._event_id(o.name, p_id, v.headers), v.headers, v.kind, v.body,
               coalesce(p_error, format('consumer "%s" gave it back', p_consumer)), v.attempts + 1
        FROM tide.outboxes o WHERE o.id = v_group.outbox_id
        ON CONFLICT (pipeline_name, relay_group, message_id) WHERE resolved_at IS NULL DO UPDATE
        SET reason = excluded.reason, attempts = known.attempts + 1, last_failed_at = now(), retry_requested_at = NULL, is_read_again = false;
    END IF;
    RETURN true;
END $$;

-- Offers a group's dead letter to its workers again. Returns false if no group of that name reads its outbox.
CREATE OR REPLACE FUNCTION tide._retry_in_group(p_letter tide.dead_letters) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO tide.rejected AS known
        (group_id, message_id, position, lsn, message_created_at, kind, headers, body, attempts, last_error, retry_at)
    SELECT g.id, p_letter.message_id, p_letter.position, p_letter.lsn, p_letter.message_created_at, p_letter.kind,
           p_letter.headers, p_letter.body, p_letter.attempts, p_letter.reason, now()
    FROM tide.groups g WHERE g.name = p_letter.pipeline_name AND g.outbox_id = p_letter.outbox_id
    ON CONFLICT (group_id, message_id) DO UPDATE SET retry_at = coalesce(known.retry_at, now()), finished_by = NULL, polled_through = NULL;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    PERFORM tide._notify('tide_outbox_new', name) FROM tide.outboxes WHERE id = p_letter.outbox_id;
    RETURN true;
END $$;

-- What a group's workers have given back and will get again.
CREATE OR REPLACE FUNCTION tide._rejected_backlog(p_group integer, OUT messages bigint, OUT oldest_due_at timestamptz)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    SELECT count(*), min(retry_at) INTO messages, oldest_due_at FROM tide.rejected WHERE group_id = p_group AND retry_at IS NOT NULL;
END $$;

-- NULL leaves a setting as it is. 0 attempts is no limit.
CREATE OR REPLACE FUNCTION tide.configure_consumer_group(
    p_name text, p_max_attempts integer DEFAULT NULL, p_retry_schedule interval[] DEFAULT NULL
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.groups;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._check_range('p_max_attempts', coalesce(p_max_attempts, 0), 0, 1000000);
    v := tide._group(p_name, NULL);
    UPDATE tide.groups
    SET max_attempts = nullif(coalesce(p_max_attempts, max_attempts), 0),
        retry_schedule = coalesce(tide._checked_schedule(p_retry_schedule), retry_schedule)
    WHERE id = v.id;
END $$;
