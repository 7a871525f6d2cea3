-- Handing out leases.
--
-- Nobody else sees a lease until its transaction commits, which may be after the work. So a poll also
-- makes a claim: an advisory lock whose key spells out the positions. pg_locks shows it at once, and it
-- ends just after the lease has become visible or been rolled back. Whoever reads the claims first and
-- the leases second therefore misses neither.

-- A claim's key is 18 bits for the group, 14 for the count, and the low 32 of the first position.
CREATE FUNCTION tide._claim_tag(p_group integer) RETURNS bigint LANGUAGE sql IMMUTABLE
RETURN (p_group + 119262::bigint) % 262144;

-- The claims on a group, as ranges of their keys' low bits, which _unwrap turns into positions.
CREATE FUNCTION tide._claims(p_group integer, OUT others int8multirange, OUT own int8multirange, OUT own_count bigint)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    SELECT coalesce(range_agg(c.positions) FILTER (WHERE NOT c.is_own), '{}'),
           coalesce(range_agg(c.positions) FILTER (WHERE c.is_own), '{}'), count(*) FILTER (WHERE c.is_own)
    INTO others, own, own_count
    FROM (SELECT int8range(objid::bigint, objid::bigint + (classid::bigint & 16383)) AS positions,
                 pid IS NOT DISTINCT FROM pg_backend_pid() AS is_own
          FROM pg_locks
          WHERE locktype = 'advisory' AND objsubid = 1 AND mode = 'ShareLock'
            AND classid::bigint >> 14 = tide._claim_tag(p_group)
            AND database = (SELECT oid FROM pg_database WHERE datname = current_database())) c;
END $$;

-- Each claim lies less than 2^32 positions before the head.
CREATE FUNCTION tide._unwrap(p_claims int8multirange, p_head bigint) RETURNS int8multirange
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF p_head < 4294967296 THEN
        RETURN p_claims;
    END IF;
    RETURN (SELECT coalesce(range_agg(int8range(lower(c) + base, upper(c) + base)), '{}')
            FROM unnest(p_claims) c, unnest(ARRAY[(p_head >> 32) << 32, ((p_head >> 32) - 1) << 32]) base);
END $$;

CREATE FUNCTION tide._claim(p_group integer, p_positions int8multirange) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_first bigint := lower(p_positions);
    v_count bigint;
BEGIN
    WHILE v_first < upper(p_positions) LOOP
        v_count := least(upper(p_positions) - v_first, 16383);
        PERFORM pg_advisory_xact_lock_shared(
            (tide._claim_tag(p_group) << 46) | (v_count << 32) | (v_first & 4294967295));
        v_first := v_first + v_count;
    END LOOP;
END $$;

-- Locks and returns one of the group's free lease rows, adding one if all are in use.
CREATE FUNCTION tide._free_lease(p_group integer, p_epoch bigint, p_finished int8multirange) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id bigint;
BEGIN
    SELECT id INTO v_id FROM tide.leases WHERE group_id = p_group AND epoch = p_epoch AND held <@ p_finished
    LIMIT 1 FOR UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        INSERT INTO tide.leases (group_id, epoch, finished) VALUES (p_group, p_epoch, p_finished) RETURNING id INTO v_id;
    END IF;
    RETURN v_id;
END $$;

-- What a poll is about to lease. expired_lease is the locked row that held these positions before.
CREATE TYPE tide.batch AS (
    group_id integer, epoch bigint, finished int8multirange, positions int8multirange, expired_lease bigint,
    reaches_head boolean
);

-- Chooses and claims the next batch, which is empty if there is none. The caller holds the group's
-- turn, so nothing here may wait for a lock.
CREATE FUNCTION tide._choose_batch(p_group tide.groups, p_size integer) RETURNS tide.batch
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    v_claims record;
    v_state record;
    v_batch tide.batch;
    v_run int8multirange;
    v_last bigint;
BEGIN
    SELECT * INTO v_claims FROM tide._claims(p_group.id);
    SELECT * INTO v_state FROM tide._group_state(p_group.id);
    IF v_state.position IS NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('consumer group "%s" has no offset', p_group.name),
            HINT = 'Set one with tide.seek_offset; 0 is the start.';
    END IF;
    v_batch := ROW(p_group.id, v_state.epoch, v_state.finished, '{}', NULL, true);

    -- A batch never joins two leases: a late commit by the second one's holder would finish the first.
    IF NOT v_state.expired <@ v_state.finished THEN
        SELECT id, held - finished - v_state.finished INTO v_batch.expired_lease, v_run FROM tide.leases
        WHERE group_id = p_group.id AND epoch = v_state.epoch AND expires_at <= clock_timestamp()
          AND NOT held <@ finished + v_state.finished
        ORDER BY held LIMIT 1 FOR UPDATE SKIP LOCKED;
    END IF;
    v_run := tide._first_run(coalesce(v_run, tide._span(0, v_state.head) - v_state.finished - v_state.leased
                                             - tide._unwrap(v_claims.others, v_state.head)));
    IF isempty(v_run) THEN
        RETURN v_batch;
    END IF;

    -- Ending at the highest id always leaves at least one row.
    v_last := least(upper(v_run) - 1, lower(v_run) + p_size - 1);
    v_batch.reaches_head := v_last = v_state.head;
    SELECT l.position INTO v_last FROM tide._listed(p_group.outbox_id, lower(v_run) - 1, v_last) l
    ORDER BY l.id DESC LIMIT 1;
    IF FOUND THEN
        v_batch.positions := tide._span(lower(v_run), v_last);
    END IF;

    IF NOT v_batch.positions <@ tide._unwrap(v_claims.own, v_state.head) THEN
        -- A transaction that polls on and on claims ahead, or it would fill the server's lock table.
        PERFORM tide._claim(p_group.id, CASE WHEN v_claims.own_count < 64 THEN v_batch.positions
                                        ELSE v_run * tide._span(0, greatest(v_last, lower(v_run) + 16382)) END);
    END IF;
    RETURN v_batch;
END $$;

-- The turn is a session's lock because it must end before the transaction does.
CREATE FUNCTION tide._next_batch(p_group tide.groups, p_size integer) RETURNS tide.batch
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_batch tide.batch;
BEGIN
    PERFORM pg_advisory_lock(tide._lock_class() - 11, p_group.id);
    v_batch := tide._choose_batch(p_group, p_size);
    PERFORM pg_advisory_unlock(tide._lock_class() - 11, p_group.id);
    RETURN v_batch;
EXCEPTION WHEN OTHERS OR query_canceled THEN
    PERFORM pg_advisory_unlock(tide._lock_class() - 11, p_group.id) FROM tide.advisory_locks
    WHERE class = tide._lock_class() - 11 AND key = p_group.id AND pid = pg_backend_pid();
    RAISE;
END $$;

-- Leases as much of a batch as could be read, given the ids and states of its rows in order, and
-- returns the last position leased. Rows that are gone are reported and count as finished.
CREATE FUNCTION tide._lease(
    p_batch tide.batch, p_ids bigint[], p_states text[], p_consumer text, p_seconds integer
) RETURNS bigint LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_before bigint := lower(p_batch.positions) - 1;
    v_count integer := coalesce(array_position(p_states, 'invisible') - 1, cardinality(p_states), 0);
    v_gone int8multirange := '{}';
    v_held int8multirange := p_batch.positions;
    v_lease bigint;
    v_n integer;
BEGIN
    IF v_count = 0 THEN
        RETURN v_before;
    END IF;
    FOREACH v_n IN ARRAY array_positions(p_states[:v_count], 'gone') LOOP
        v_gone := v_gone + tide._span(v_before + v_n, v_before + v_n);
        RAISE WARNING USING
            MESSAGE = format('message %s was deleted from its outbox before consumer group "%s" read it',
                             p_ids[v_n], (SELECT name FROM tide.groups WHERE id = p_batch.group_id)),
            HINT = 'It is passed over. Leave deleting messages to retention.';
    END LOOP;
    IF v_before + v_count + 1 < upper(v_held) OR NOT isempty(v_gone) THEN
        v_held := tide._span(v_before + 1, v_before + coalesce((
            SELECT n FROM generate_series(1, v_count) n WHERE p_states[n] = 'present' ORDER BY p_ids[n] DESC LIMIT 1), 0));
    END IF;

    IF p_batch.expired_lease IS NOT NULL THEN
        UPDATE tide.leases SET held = held - v_held WHERE group_id = p_batch.group_id AND id = p_batch.expired_lease;
    END IF;
    v_lease := tide._free_lease(p_batch.group_id, p_batch.epoch, p_batch.finished);
    UPDATE tide.leases
    SET consumer = p_consumer, held = v_held, expires_at = clock_timestamp() + make_interval(secs => p_seconds),
        finished = finished + p_batch.finished + v_gone
    WHERE group_id = p_batch.group_id AND id = v_lease;
    RETURN coalesce(upper(v_held) - 1, v_before + v_count);
END $$;

CREATE FUNCTION tide.poll_outbox(
    p_outbox text, p_group text, batch_size integer DEFAULT 100, lease_seconds integer DEFAULT 30,
    p_consumer text DEFAULT NULL
) RETURNS TABLE (id bigint, "position" bigint, event_id text, payload jsonb, headers jsonb, created_at timestamptz)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    v_group tide.groups := tide._group_of(p_group, p_outbox);
    v_batch tide.batch;
    v_finished int8multirange;
BEGIN
    PERFORM tide._check_range('batch_size', batch_size, 1, 1000000),
            tide._check_range('lease_seconds', lease_seconds, 1, 604800), tide._require_read_committed('poll_outbox');
    IF p_consumer IS NOT NULL THEN
        PERFORM tide._note_consumer(v_group.id, p_consumer, '1 second');
    END IF;

    -- Goes round again only after a batch whose rows were all gone.
    LOOP
        v_batch := tide._next_batch(v_group, batch_size);
        EXIT WHEN isempty(v_batch.positions) OR v_batch.finished = v_finished;
        v_finished := v_batch.finished;
        RETURN QUERY
        WITH page AS MATERIALIZED (
            SELECT * FROM tide._read(v_group.outbox_id, lower(v_batch.positions) - 1,
                                     (upper(v_batch.positions) - lower(v_batch.positions))::integer,
                                     67108864, p_replicated => true)
        )
        SELECT m.id, m.position, coalesce(m.headers ->> 'event_id', p_outbox || ':' || m.id),
               m.payload, m.headers, m.created_at
        FROM page m
        -- CASE fixes the order, so that the lease is made even when no row is present.
        WHERE CASE WHEN m.position <= (
            SELECT tide._lease(v_batch, array_agg(r.id), array_agg(r.state), p_consumer, lease_seconds) FROM page r
        ) THEN m.state = 'present' END;
        EXIT WHEN FOUND;
    END LOOP;

    IF v_batch.reaches_head AND NOT tide._sequencer_is_running() THEN
        RAISE WARNING USING
            MESSAGE = format('no sequencer is running, so new messages in outbox "%s" cannot be polled', p_outbox),
            HINT = 'Start a relay: pg-tide stream';
    END IF;
END $$;
