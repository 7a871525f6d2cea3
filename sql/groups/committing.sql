-- Finishing and extending leases, and tidying up after them.

-- Whether a poll in another open transaction is taking any of these positions.
CREATE OR REPLACE FUNCTION tide._is_claimed(p_group tide.groups, p_positions int8multirange) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    v_claimed int8multirange := (SELECT others FROM tide._claims(p_group.id));
BEGIN
    RETURN tide._unwrap(v_claimed, tide._head(p_group.outbox_id)) && p_positions;
END $$;

-- Finishes what a consumer's lease holds from p_first to p_last. Returns false unless it holds p_last.
CREATE OR REPLACE FUNCTION tide._finish_in_lease(p_group tide.groups, p_consumer text, p_first bigint, p_last bigint) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    v_state record;
    v_seen tide.leases;
    v_lease tide.leases;
BEGIN
    SELECT epoch, finished INTO v_state FROM tide._group_state(p_group.id);
    SELECT * INTO v_seen FROM tide._leases(p_group.id)
    WHERE epoch = v_state.epoch AND held @> p_last AND coalesce(consumer, p_consumer) = p_consumer;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    SELECT * INTO v_lease FROM tide.leases WHERE group_id = p_group.id AND id = v_seen.id AND generation >= v_seen.generation
      AND epoch = v_state.epoch AND held @> p_last AND coalesce(consumer, p_consumer) = p_consumer FOR UPDATE SKIP LOCKED;
    IF FOUND THEN
        -- A last message that is given back may be polled again, and a commit of it is then not this lease's.
        UPDATE tide.leases
        SET finished = finished + held * tide._span(p_first, p_last), committed_at = clock_timestamp(),
            last_id = CASE WHEN upper(held) > p_last + 1 THEN last_id END, writes = writes + 1, generation = writes / 32
        WHERE (group_id, id, generation) = (v_lease.group_id, v_lease.id, v_lease.generation);
        RETURN true;
    END IF;

    -- If the lease is this consumer's and merely locked, another row records the commit as well.
    SELECT * INTO v_lease FROM tide._leases(p_group.id)
    WHERE epoch = v_state.epoch AND held @> p_last AND coalesce(consumer, p_consumer) = p_consumer;
    IF NOT FOUND OR tide._is_claimed(p_group, v_lease.held) THEN
        RETURN false;
    END IF;
    PERFORM tide._store_lease(p_group.id, v_state.epoch, v_state.finished + v_lease.held * tide._span(p_first, p_last), '{}', NULL, NULL,
                              clock_timestamp(), clock_timestamp());
    RETURN true;
END $$;

-- A commit of any id, inside a lease or not.
CREATE OR REPLACE FUNCTION tide._commit(p_group tide.groups, p_consumer text, p_id bigint) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    v_position bigint;
    v_state record;
    v_result boolean;
    v_claimed int8multirange;
    v_done int8multirange;
BEGIN
    PERFORM tide._check_range('p_last_offset', p_id, 0, 9223372036854775807),
            tide._note_consumer(p_group.id, p_consumer, '1 second');
    v_result := tide._commit_rejected(p_group, p_consumer, p_id);
    IF v_result IS NOT NULL THEN
        RETURN v_result;
    END IF;
    v_position := CASE p_id WHEN 0 THEN tide._floor(p_group.outbox_id) ELSE tide._locate(p_group.outbox_id, p_id) END;
    SELECT epoch, finished, leased, voided INTO v_state FROM tide._group_state(p_group.id);
    IF v_position IS NULL OR v_state.finished @> v_position THEN
        RETURN false;
    END IF;

    IF v_state.leased @> v_position THEN
        IF tide._finish_in_lease(p_group, p_consumer, 0, v_position) THEN
            RETURN true;
        END IF;
    ELSIF NOT v_state.voided @> v_position THEN
        -- A caller who did not poll speaks for every earlier message that nobody holds.
        PERFORM tide._require_read_committed('commit_offset for a message in no lease');
        SELECT others INTO v_claimed FROM tide._claims(p_group.id);
        SELECT tide._span(0, v_position) - leased - tide._unwrap(v_claimed, head) INTO v_done
        FROM tide._group_state(p_group.id);
    END IF;

    IF v_done @> v_position THEN
        PERFORM tide._store_lease(p_group.id, v_state.epoch, v_state.finished + v_done, '{}', NULL, NULL,
                                  clock_timestamp(), clock_timestamp());
        RETURN true;
    END IF;
    RAISE WARNING USING
        MESSAGE = format('consumer "%s" of group "%s" does not hold message %s, so nothing was committed',
                         p_consumer, p_group.name, p_id),
        HINT = 'Another consumer has its lease, or the group was moved. Use tide.extend_lease for long work.';
    RETURN false;
END $$;

-- Returns whether it finished anything, so that a worker who came too late can roll its work back.
CREATE OR REPLACE FUNCTION tide.commit_offset(p_group text, p_consumer text, p_last_offset bigint) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_group tide.groups := tide._group(p_group, NULL);
    v_lease tide.leases;
BEGIN
    -- The usual commit, of a lease's last message, needs nothing from the ledger.
    SELECT l.* INTO v_lease FROM (SELECT id, generation FROM tide._leases(v_group.id) WHERE epoch = v_group.epoch AND last_id = p_last_offset AND NOT held <@ finished AND coalesce(consumer, p_consumer) = p_consumer) seen,
    LATERAL (SELECT * FROM tide.leases WHERE group_id = v_group.id AND id = seen.id AND generation >= seen.generation
               AND epoch = v_group.epoch AND last_id = p_last_offset AND NOT held <@ finished AND coalesce(consumer, p_consumer) = p_consumer FOR UPDATE SKIP LOCKED) l LIMIT 1;
    IF NOT FOUND THEN
        RETURN tide._commit(v_group, p_consumer, p_last_offset);
    END IF;
    UPDATE tide.leases SET finished = finished + held, committed_at = clock_timestamp(), writes = writes + 1, generation = writes / 32
    WHERE (group_id, id, generation) = (v_lease.group_id, v_lease.id, v_lease.generation);
    IF v_lease.consumer IS NULL THEN
        PERFORM tide._note_consumer(v_group.id, p_consumer, '1 second');
    END IF;
    RETURN true;
END $$;

-- outbox_id is the id of any unfinished message in the lease. An expired lease can be extended for as
-- long as nobody else has been given it.
CREATE OR REPLACE FUNCTION tide.extend_lease(
    p_group text, p_outbox text, outbox_id bigint, extra_seconds integer DEFAULT 30, p_consumer text DEFAULT NULL
) RETURNS timestamptz LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_group tide.groups := tide._group_of(p_group, p_outbox);
    v_position bigint;
    v_state record;
    v_lease tide.leases;
    v_copy tide.rejected;
    v_expires_at timestamptz;
BEGIN
    PERFORM tide._check_range('outbox_id', outbox_id, 1, 9223372036854775807),
            tide._check_range('extra_seconds', extra_seconds, 1, 604800);
    v_copy := tide._lock_rejected(v_group.id, outbox_id, p_consumer);
    IF v_copy.is_leased AND nullif(v_copy.finished_by, '') IS NULL THEN
        RETURN tide._extend_rejected(v_copy, extra_seconds);
    END IF;
    v_position := tide._locate(v_group.outbox_id, outbox_id);
    SELECT * INTO v_state FROM tide._group_state(v_group.id);
    IF NOT (v_state.expired @> v_position AND tide._is_claimed(v_group, tide._span(v_position, v_position))) THEN
        SELECT l.* INTO v_lease FROM (SELECT id, generation FROM tide._leases(v_group.id) WHERE epoch = v_state.epoch AND held @> v_position AND NOT held <@ v_state.finished
                   AND (consumer = p_consumer) IS NOT FALSE AND consumer IS DISTINCT FROM '') seen,
        LATERAL (SELECT * FROM tide.leases WHERE group_id = v_group.id AND id = seen.id AND generation >= seen.generation
                   AND epoch = v_state.epoch AND held @> v_position AND NOT held <@ v_state.finished
                   AND (consumer = p_consumer) IS NOT FALSE AND consumer IS DISTINCT FROM '' FOR UPDATE) l LIMIT 1;
        UPDATE tide.leases
        SET expires_at = greatest(expires_at, clock_timestamp()) + make_interval(secs => extra_seconds), writes = writes + 1, generation = writes / 32
        WHERE (group_id, id, generation) = (v_lease.group_id, v_lease.id, v_lease.generation)
        RETURNING expires_at INTO v_expires_at;
    END IF;
    IF v_expires_at IS NULL THEN
        RAISE no_data_found USING
            MESSAGE = format('consumer group "%s" has no lease on message %s to extend', p_group, outbox_id),
            HINT = 'It was finished, given to another consumer, or never polled. Poll again.';
    END IF;
    RETURN v_expires_at;
END $$;

-- Moves what only a group's skip and its spare lease rows know into the group's own row, and removes
-- those rows. Waits for nobody. Returns how many things it removed.
CREATE OR REPLACE FUNCTION tide._tidy_group(p_group integer, p_batch integer) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_group tide.groups;
    v_spare bigint[];
    v_state record;
    v_skip_is_sequenced boolean;
BEGIN
    SELECT * INTO v_group FROM tide.groups WHERE id = p_group FOR NO KEY UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN 0;
    END IF;
    v_skip_is_sequenced := NOT isempty(v_group.skip) AND tide._skip_is_sequenced(v_group);
    v_spare := ARRAY(SELECT l.id FROM tide.leases l WHERE l.group_id = p_group AND tide._is_spare(l, v_group.epoch,
                         (SELECT s.finished FROM tide._group_state(p_group) s))
                     LIMIT p_batch FOR UPDATE SKIP LOCKED);
    SELECT * INTO v_state FROM tide._group_state(p_group);
    UPDATE tide.groups
    SET finished = v_state.finished, committed_at = v_state.committed_at,
        skip = CASE WHEN v_skip_is_sequenced THEN '{}' ELSE skip END,
        passed_over = CASE WHEN v_skip_is_sequenced
                           THEN coalesce(passed_over, '{}') + tide._skipped(outbox_id, skip) - tide._span(0, tide._floor(outbox_id))
                           ELSE passed_over END
    WHERE id = p_group;
    DELETE FROM tide.leases WHERE group_id = p_group AND id = ANY (v_spare);
    RETURN cardinality(v_spare) + v_skip_is_sequenced::integer;
END $$;

-- A row that was voided with work outstanding stays for an hour, to turn its holder's late commit away.
-- One that was much used stays for its next use: deleted, all its old versions would be in every look-up's way.
CREATE OR REPLACE FUNCTION tide._is_spare(p_lease tide.leases, p_epoch bigint, p_finished int8multirange) RETURNS boolean
LANGUAGE sql STABLE
RETURN CASE WHEN (p_lease).epoch = p_epoch
            THEN (p_lease).writes < 1024 AND (p_lease).held <@ p_finished AND (p_lease).expires_at < now() - interval '1 minute'
            ELSE (p_lease).held <@ (p_lease).finished OR (p_lease).expires_at < now() - interval '1 hour' END;

CREATE OR REPLACE FUNCTION tide._skip_is_sequenced(p_group tide.groups) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN NOT EXISTS (SELECT FROM tide._unsequenced(p_group.outbox_id, p_group.skip, 1));
END $$;

CREATE OR REPLACE FUNCTION tide._tidy_groups(p_batch integer) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_removed bigint;
    v_group integer;
BEGIN
    DELETE FROM tide.consumers
    WHERE (group_id, name) IN (SELECT group_id, name FROM tide.consumers WHERE last_heartbeat < now() - interval '1 hour'
                               LIMIT p_batch FOR UPDATE SKIP LOCKED);
    GET DIAGNOSTICS v_removed = ROW_COUNT;
    v_removed := v_removed + tide._tidy_rejected(p_batch);
    FOR v_group IN
        SELECT g.id FROM tide.groups g
        WHERE (NOT isempty(g.skip) AND tide._skip_is_sequenced(g))
           OR EXISTS (SELECT FROM tide._leases(g.id) l, tide._group_state(g.id) s WHERE tide._is_spare(l, g.epoch, s.finished))
    LOOP
        v_removed := v_removed + tide._tidy_group(v_group, p_batch);
        EXIT WHEN v_removed >= p_batch;
    END LOOP;
    RETURN v_removed;
END $$;
