-- Handing out leases.
--
-- Nobody else sees a lease until its transaction commits, which may be after the work. So a poll also
-- makes a claim: an advisory lock whose key spells out the positions. pg_locks shows it at once, and it
-- ends just after the lease has become visible or been rolled back. Whoever reads the claims first and
-- the leases second therefore misses neither.

-- A claim's key is 18 bits for the group, 14 for the count, and the low 32 of the first position.
CREATE OR REPLACE FUNCTION tide._claim_tag(p_group integer) RETURNS bigint LANGUAGE sql IMMUTABLE
RETURN (p_group + 119262::bigint) % 262144;

-- The claims on a group, as ranges of their keys' low bits, which _unwrap turns into positions.
CREATE OR REPLACE FUNCTION tide._claims(p_group integer)
RETURNS TABLE (others int8multirange, own int8multirange, own_count bigint) LANGUAGE sql STABLE AS $$
    SELECT coalesce(range_agg(c.positions) FILTER (WHERE NOT c.is_own), '{}'),
           coalesce(range_agg(c.positions) FILTER (WHERE c.is_own), '{}'), count(*) FILTER (WHERE c.is_own)
    FROM (SELECT int8range(objid::bigint, objid::bigint + (classid::bigint & 16383)) AS positions,
                 pid IS NOT DISTINCT FROM pg_backend_pid() AS is_own
          FROM pg_catalog.pg_locks
          WHERE locktype = 'advisory' AND objsubid = 1 AND mode = 'ShareLock'
            AND classid::bigint >> 14 = tide._claim_tag(p_group)
            AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database())) c
$$;

-- Each claim lies less than 2^32 positions before the head.
CREATE OR REPLACE FUNCTION tide._unwrap(p_claims int8multirange, p_head bigint) RETURNS int8multirange
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF p_head < 4294967296 THEN
        RETURN p_claims;
    END IF;
    RETURN (SELECT coalesce(range_agg(int8range(lower(c) + base, upper(c) + base)), '{}')
            FROM unnest(p_claims) c, unnest(ARRAY[(p_head >> 32) << 32, ((p_head >> 32) - 1) << 32]) base);
END $$;

CREATE OR REPLACE FUNCTION tide._claim(p_group integer, p_first bigint, p_last bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_advisory_xact_lock_shared(
        (tide._claim_tag(p_group) << 46) | (least(p_last - p_first + 1, 16383) << 32) | (p_first & 4294967295));
    IF p_last - p_first >= 16383 THEN
        PERFORM tide._claim(p_group, p_first + 16383, p_last);
    END IF;
END $$;

-- Writes to one of the group's free lease rows, or to a new one if all are in use or locked.
CREATE OR REPLACE FUNCTION tide._store_lease(
    p_group integer, p_epoch bigint, p_finished int8multirange, p_held int8multirange, p_last_id bigint,
    p_consumer text, p_expires_at timestamptz, p_committed_at timestamptz
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    v_lease tide.leases;
BEGIN
    SELECT l.* INTO v_lease FROM (SELECT id, generation FROM tide._leases(p_group) WHERE epoch = p_epoch AND held <@ p_finished) seen,
    LATERAL (SELECT * FROM tide.leases WHERE group_id = p_group AND id = seen.id AND generation >= seen.generation
               AND epoch = p_epoch AND held <@ p_finished FOR UPDATE SKIP LOCKED) l LIMIT 1;
    IF FOUND THEN
        UPDATE tide.leases
        SET finished = finished + p_finished, held = p_held, last_id = p_last_id, consumer = p_consumer,
            expires_at = p_expires_at, committed_at = coalesce(p_committed_at, committed_at), writes = writes + 1, generation = writes / 32
        WHERE (group_id, id, generation) = (v_lease.group_id, v_lease.id, v_lease.generation);
    ELSE
        INSERT INTO tide.leases (group_id, epoch, finished, held, last_id, consumer, expires_at, committed_at)
        VALUES (p_group, p_epoch, p_finished, p_held, p_last_id, p_consumer, p_expires_at, p_committed_at);
    END IF;
END $$;

-- Chooses and claims the next batch, whose ids are NULL if there is none. The caller holds the group's
-- turn, so nothing here may wait for a lock.
CREATE OR REPLACE FUNCTION tide._choose_batch(p_group tide.groups, p_size integer, p_is_named boolean) RETURNS tide.batch
LANGUAGE plpgsql AS $$
DECLARE
    v_claims record;
    v_state record;
    v_batch tide.batch;
    v_lease tide.leases;
    v_run int8multirange;
    v_last bigint;
    v_max_id bigint;
BEGIN
    SELECT * INTO v_claims FROM tide._claims(p_group.id);
    SELECT epoch, head, finished, leased, expired INTO v_state FROM tide._group_state(p_group.id);
    IF (v_state.finished @> 0::bigint) IS NOT TRUE THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('consumer group "%s" has no offset', p_group.name),
            HINT = 'Set one with tide.seek_offset; 0 is the start.';
    END IF;

    -- A batch never joins two leases: a late commit by the second one's holder would finish the first.
    IF NOT v_state.expired <@ v_state.finished THEN
        SELECT l.* INTO v_lease FROM (SELECT id, generation FROM tide._leases(p_group.id) WHERE epoch = v_state.epoch AND expires_at <= clock_timestamp() AND NOT held <@ finished + v_state.finished ORDER BY held) seen,
        LATERAL (SELECT * FROM tide.leases WHERE group_id = p_group.id AND id = seen.id AND generation >= seen.generation
                   AND epoch = v_state.epoch AND expires_at <= clock_timestamp() AND NOT held <@ finished + v_state.finished FOR UPDATE SKIP LOCKED) l LIMIT 1;
        v_batch.expired_lease := v_lease.id;
        v_run := v_lease.held - v_lease.finished - v_state.finished;
    END IF;
    v_run := coalesce(v_run, tide._span(0, v_state.head) - v_state.finished - v_state.leased
                             - tide._unwrap(v_claims.others, v_state.head));
    v_run := tide._first_run(v_run);
    v_last := least(upper(v_run) - 1, lower(v_run) + p_size - 1);
    -- Anybody can commit in a lease without a name, so it must not run into one that a seek ended either.
    IF v_state.epoch > 0 AND NOT p_is_named THEN
        SELECT least(v_last, min(lower(held)) - 1) INTO v_last FROM tide._leases(p_group.id)
        WHERE epoch <> v_state.epoch AND NOT held <@ finished AND lower(held) > lower(v_run);
    END IF;
    v_batch := ROW(v_state.epoch, v_state.finished, lower(v_run) - 1, NULL::bigint[], NULL::bigint,
                   v_batch.expired_lease, coalesce(v_last = v_state.head, true));

    SELECT array_agg(id), min(id), max(id) INTO v_batch.ids, v_batch.min_id, v_max_id
    FROM (SELECT unnest(ids[v_batch.after + 2 - first_position:v_last + 1 - first_position]) AS id
          FROM tide.ledger
          WHERE outbox_id = p_group.outbox_id AND last_position > v_batch.after AND last_position < v_last + 256
          ORDER BY last_position) listed;
    IF v_max_id IS NULL THEN
        RETURN v_batch;
    END IF;
    -- Ending at the highest id always leaves at least one row.
    v_batch.ids := v_batch.ids[1:array_position(v_batch.ids, v_max_id)];
    v_last := v_batch.after + cardinality(v_batch.ids);

    IF v_claims.own_count < 64 THEN
        PERFORM tide._claim(p_group.id, v_batch.after + 1, v_last);
    ELSIF NOT tide._span(v_batch.after + 1, v_last) <@ tide._unwrap(v_claims.own, v_state.head) THEN
        -- A transaction that polls on and on claims ahead, or it would fill the server's lock table.
        PERFORM tide._claim(p_group.id, v_batch.after + 1, greatest(v_last, least(upper(v_run) - 1, v_batch.after + 16383)));
    END IF;
    RETURN v_batch;
END $$;

-- The turn is a session's lock because it must end before the transaction does.
CREATE OR REPLACE FUNCTION tide._next_batch(p_group tide.groups, p_size integer, p_is_named boolean) RETURNS tide.batch
LANGUAGE plpgsql AS $$
DECLARE
    v_batch tide.batch;
BEGIN
    v_batch := CASE WHEN pg_advisory_lock(tide._lock_class() - 11, p_group.id) IS NOT NULL
                    THEN tide._choose_batch(p_group, p_size, p_is_named) END;
    RETURN CASE WHEN pg_advisory_unlock(tide._lock_class() - 11, p_group.id) THEN v_batch END;
EXCEPTION WHEN OTHERS OR query_canceled THEN
    PERFORM pg_advisory_unlock(tide._lock_class() - 11, p_group.id) FROM tide.advisory_locks
    WHERE class = tide._lock_class() - 11 AND key = p_group.id AND pid = pg_backend_pid();
    RAISE;
END $$;

-- Leases the first p_count messages of a batch.
CREATE OR REPLACE FUNCTION tide._lease(p_group integer, p_batch tide.batch, p_count integer, p_consumer text, p_seconds integer)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    v_held int8multirange := tide._span(p_batch.after + 1, p_batch.after + p_count);
BEGIN
    IF p_batch.expired_lease IS NOT NULL THEN
        UPDATE tide.leases SET held = held - v_held, consumer = '', writes = writes + 1, generation = writes / 32
        WHERE group_id = p_group AND id = p_batch.expired_lease
          AND generation = (SELECT generation FROM tide._leases(p_group) WHERE id = p_batch.expired_lease);
    END IF;
    PERFORM tide._store_lease(p_group, p_batch.epoch, p_batch.finished, v_held, p_batch.ids[p_count], p_consumer,
                              clock_timestamp() + make_interval(secs => p_seconds), NULL);
END $$;

-- Leases as much of a batch as could be read, given the states of its rows in order, and returns how
-- many rows that is. Rows that are gone are reported and count as finished.
CREATE OR REPLACE FUNCTION tide._lease_readable(
    p_group tide.groups, p_batch tide.batch, p_states text[], p_consumer text, p_seconds integer
) RETURNS integer LANGUAGE plpgsql AS $$
DECLARE
    v_count integer := coalesce(array_position(p_states, 'invisible') - 1, cardinality(p_states), 0);
    v_n integer;
BEGIN
    IF v_count = 0 THEN
        RETURN 0;
    END IF;
    FOREACH v_n IN ARRAY array_positions(p_states[1:v_count], 'gone') LOOP
        p_batch.finished := p_batch.finished + tide._span(p_batch.after + v_n, p_batch.after + v_n);
        RAISE WARNING USING
            MESSAGE = format('message %s was deleted from its outbox before consumer group "%s" read it',
                             p_batch.ids[v_n], p_group.name),
            HINT = 'It is passed over. Leave deleting messages to retention.';
    END LOOP;
    v_count := coalesce((SELECT n FROM generate_series(1, v_count) n WHERE p_states[n] = 'present'
                         ORDER BY p_batch.ids[n] DESC LIMIT 1), 0);
    PERFORM tide._lease(p_group.id, p_batch, v_count, p_consumer, p_seconds);
    RETURN v_count;
END $$;

-- A page ends with the message that reaches 64 MiB.
CREATE OR REPLACE FUNCTION tide._page_bytes() RETURNS bigint LANGUAGE sql IMMUTABLE RETURN 67108864;

CREATE OR REPLACE FUNCTION tide._event_id(p_outbox text, p_id bigint, p_headers jsonb) RETURNS text LANGUAGE sql IMMUTABLE
RETURN coalesce(nullif(p_headers ->> 'event_id', ''), p_outbox || ':' || p_id::text);

-- Whether the synchronous standbys, if there are any, are known to have the message at a position.
CREATE OR REPLACE FUNCTION tide._is_replicated(p_outbox integer, p_position bigint) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    IF NOT tide._has_synchronous_standby() THEN
        RETURN true;
    END IF;
    RETURN EXISTS (SELECT FROM tide._page(p_outbox, p_position - 1, 1, 1, p_replicated => true));
END $$;

CREATE OR REPLACE FUNCTION tide._warn_if_not_sequencing(p_outbox text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF NOT tide._sequencer_is_running() THEN
        RAISE WARNING USING
            MESSAGE = format('no sequencer is running, so new messages in outbox "%s" cannot be polled', p_outbox),
            HINT = 'Start a relay: pg-tide stream. Tests without one can call tide.sequence_now().';
    END IF;
END $$;

CREATE OR REPLACE FUNCTION tide.poll_outbox(
    p_outbox text, p_group text, batch_size integer DEFAULT 100, lease_seconds integer DEFAULT 30,
    p_consumer text DEFAULT NULL
) RETURNS TABLE (id bigint, "position" bigint, event_id text, payload jsonb, headers jsonb, created_at timestamptz)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_group tide.groups := tide._group_of(p_group, p_outbox);
    v_batch tide.batch;
    v_count integer;
    v_finished int8multirange;
    v_now timestamptz := clock_timestamp();
    v_retries_go_first boolean;
BEGIN
    IF (batch_size BETWEEN 1 AND 1000000 AND lease_seconds BETWEEN 1 AND 604800
        AND current_setting('transaction_isolation') = 'read committed') IS NOT TRUE THEN
        PERFORM tide._check_range('batch_size', batch_size, 1, 1000000),
                tide._check_range('lease_seconds', lease_seconds, 1, 604800), tide._require_read_committed('poll_outbox');
    END IF;
    IF p_consumer IS NOT NULL THEN
        PERFORM tide._note_consumer(v_group.id, p_consumer, '1 second');
    END IF;

    -- A message that is given back again and again with no delay takes turns with the new ones.
    SELECT r.polled_through IS NULL OR r.polled_through <> tide._polled_through(r.group_id) INTO v_retries_go_first
    FROM tide.rejected r WHERE r.group_id = v_group.id AND r.retry_at <= v_now ORDER BY r.retry_at LIMIT 1;
    IF v_retries_go_first THEN
        RETURN QUERY SELECT * FROM tide._poll_rejected(v_group.id, p_outbox, batch_size, lease_seconds, p_consumer);
        IF FOUND THEN
            RETURN;
        END IF;
    END IF;

    -- Goes round again only after a batch whose rows were all gone.
    LOOP
        v_batch := tide._next_batch(v_group, batch_size, p_consumer IS NOT NULL);
        v_count := cardinality(v_batch.ids);
        EXIT WHEN v_count IS NULL OR v_batch.finished = v_finished;

        -- A batch's ids nearly always lie close together, and one scan of their range takes a third of
        -- the time that looking each up does. It returns the whole batch or nothing. A full join can
        -- only be hashed or merged, whatever the planner guesses.
        RETURN QUERY
        WITH page AS MATERIALIZED (
            SELECT m.*, listed.n
            FROM (SELECT m.id, m.size, m.payload, m.headers, m.created_at FROM tide.contents m
                  WHERE m.outbox_id = v_group.outbox_id AND m.id BETWEEN v_batch.min_id AND v_batch.ids[v_count]
                  LIMIT 3 * v_count + 100) m
            FULL JOIN unnest(v_batch.ids) WITH ORDINALITY AS listed(id, n) ON listed.id = m.id
            WHERE num_nulls(m.id, listed.n) = 0
        )
        SELECT m.id, v_batch.after + m.n, tide._event_id(p_outbox, m.id, m.headers), m.payload, m.headers, m.created_at
        FROM page m
        WHERE (SELECT count(*) = v_count AND sum(size) < tide._page_bytes() FROM page)
          AND tide._is_replicated(v_group.outbox_id, v_batch.after + v_count)
        ORDER BY m.n;
        IF FOUND THEN
            PERFORM tide._lease(v_group.id, v_batch, v_count, p_consumer, lease_seconds);
            EXIT;
        END IF;

        RETURN QUERY
        WITH page AS MATERIALIZED (
            SELECT * FROM tide._page(v_group.outbox_id, v_batch.after, v_count, tide._page_bytes(), p_replicated => true)
        )
        SELECT m.id, m.position, tide._event_id(p_outbox, m.id, m.headers), m.payload, m.headers, m.created_at
        FROM page m
        -- CASE fixes the order, so that rows that are gone are dealt with even when none is present.
        WHERE CASE WHEN m.position - v_batch.after <= (
            SELECT tide._lease_readable(v_group, v_batch, array_agg(r.state), p_consumer, lease_seconds) FROM page r
        ) THEN m.state = 'present' END;
        EXIT WHEN FOUND;
        v_finished := v_batch.finished;
    END LOOP;

    IF v_count IS NULL AND NOT v_retries_go_first THEN
        RETURN QUERY SELECT * FROM tide._poll_rejected(v_group.id, p_outbox, batch_size, lease_seconds, p_consumer);
    END IF;
    IF v_batch.reaches_head THEN
        PERFORM tide._warn_if_not_sequencing(p_outbox);
    END IF;
END $$;
