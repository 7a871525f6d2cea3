-- Removing what is old enough and behind every reader, in bounded batches that wait for nobody.

-- The last position that retention may remove now, at most p_batch beyond the floor. Age goes by the
-- ledger's entries, so a message waits for the youngest of the few that were sequenced with it.
CREATE OR REPLACE FUNCTION tide._removable(p_outbox tide.outboxes, p_batch bigint) RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_floor bigint := tide._floor(p_outbox.id);
    v_through bigint := least(tide._head(p_outbox.id), v_floor + p_batch);
BEGIN
    IF p_outbox.name IS NULL THEN
        RETURN v_through;
    END IF;
    v_through := least(v_through, tide._passed(p_outbox.id), tide._stamped_through(p_outbox.id));
    RETURN least(v_through, (
        SELECT first_position - 1 FROM tide.ledger
        WHERE outbox_id = p_outbox.id AND last_position > v_floor AND last_position < v_through + 256
          AND newest_at > clock_timestamp() - make_interval(hours => p_outbox.retention_hours)
        ORDER BY last_position LIMIT 1));
END $$;

-- Removes an outbox's ledger up to a position. The caller has locked the outbox's row.
CREATE OR REPLACE FUNCTION tide._trim_ledger(p_outbox integer, p_through bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_floor bigint := tide._floor(p_outbox);
    v_head bigint := tide._head(p_outbox);
BEGIN
    DELETE FROM tide.ledger WHERE outbox_id = p_outbox AND last_position BETWEEN v_floor AND least(p_through, v_head - 1);
    UPDATE tide.ledger
    SET first_position = p_through + 1,
        ids = ids[p_through - first_position + 2:],
        lsns = lsns[p_through - first_position + 2:],
        xids = xids[p_through - first_position + 2:]
    WHERE outbox_id = p_outbox AND last_position BETWEEN p_through AND p_through + 255 AND first_position <= p_through;
END $$;

-- Removes at most p_batch messages, and none after the one that reaches 64 MiB. Returns how many, or NULL
-- if a lock on the outbox is in the way.
CREATE OR REPLACE FUNCTION tide._sweep_outbox(p_outbox tide.outboxes, p_batch integer) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_outbox tide.outboxes;
    v_floor bigint;
    v_through bigint;
    v_last record;
BEGIN
    -- Locking a row writes WAL, so look first.
    IF tide._removable(p_outbox, 1) <= tide._floor(p_outbox.id) THEN
        RETURN 0;
    END IF;
    SELECT * INTO v_outbox FROM tide.outboxes WHERE id = p_outbox.id FOR NO KEY UPDATE SKIP LOCKED;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    v_floor := tide._floor(v_outbox.id);
    v_through := tide._removable(v_outbox, p_batch);
    IF v_through <= v_floor THEN
        RETURN 0;
    END IF;

    -- Each row is looked up by its whole key. Given a list of ids, the planner reads all of an outbox
    -- that was small when the table was last analysed.
    WITH doomed AS MATERIALIZED (
        SELECT * FROM (
            SELECT e.position, e.id, e.lsn, m.ctid AS place,
                   sum(m.size) OVER (ORDER BY e.position ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS bytes_before
            FROM tide._listed(v_outbox.id, v_floor, v_through) e
            LEFT JOIN LATERAL (SELECT ctid, size FROM tide.messages WHERE outbox_id = v_outbox.id AND id = e.id LIMIT 1) m ON true
        ) sized WHERE coalesce(bytes_before, 0) < 67108864
    ), removed AS (
        DELETE FROM tide.messages WHERE ctid = ANY (ARRAY(SELECT place FROM doomed WHERE place IS NOT NULL))
    )
    SELECT position, id, lsn INTO v_last FROM doomed ORDER BY position DESC LIMIT 1;
    v_through := coalesce(v_last.position, v_through);
    IF EXISTS (SELECT FROM tide.message_bodies WHERE outbox_id = v_outbox.id) THEN
        DELETE FROM tide.message_bodies WHERE ctid = ANY (ARRAY(
            SELECT b.ctid FROM tide._listed(v_outbox.id, v_floor, v_through) e,
                 LATERAL (SELECT ctid FROM tide.message_bodies WHERE outbox_id = v_outbox.id AND id = e.id LIMIT 1) b));
    END IF;
    IF EXISTS (SELECT FROM tide.claim_checks WHERE message_id > 0) THEN
        UPDATE tide.claim_checks SET released = true
        WHERE message_id = ANY (ARRAY(SELECT id FROM tide._listed(v_outbox.id, v_floor, v_through)));
    END IF;
    PERFORM tide._trim_ledger(v_outbox.id, v_through);
    INSERT INTO tide.last_removed (outbox_id, position, message_id, lsn)
    SELECT v_outbox.id, v_through, v_last.id, v_last.lsn WHERE v_last.id IS NOT NULL
    ON CONFLICT (outbox_id) DO UPDATE SET position = excluded.position, message_id = excluded.message_id, lsn = excluded.lsn;
    RETURN v_through - v_floor;
END $$;

-- Removes the rows of claim checks whose messages are gone, with every reader's copy.
CREATE OR REPLACE FUNCTION tide._sweep_delta_rows(p_batch integer) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_id bigint;
    v_rows bigint;
    v_removed bigint := 0;
BEGIN
    WHILE v_removed < p_batch LOOP
        SELECT message_id INTO v_id FROM tide.claim_checks c
        WHERE released AND NOT EXISTS (SELECT FROM tide._message(c.message_id))
        ORDER BY message_id LIMIT 1 FOR UPDATE SKIP LOCKED;
        EXIT WHEN NOT FOUND;
        DELETE FROM tide.delta_rows
        WHERE message_id = v_id
          AND row_num < (SELECT min(row_num) FROM tide.delta_rows WHERE message_id = v_id) + p_batch - v_removed;
        GET DIAGNOSTICS v_rows = ROW_COUNT;
        IF v_rows < p_batch - v_removed THEN
            DELETE FROM tide.claim_checks WHERE message_id = v_id;
        END IF;
        v_removed := v_removed + greatest(v_rows, 1);
    END LOOP;
    RETURN v_removed;
END $$;

CREATE OR REPLACE FUNCTION tide._sweep_dead_letters(p_batch integer) RETURNS bigint
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    WITH removed AS (
        DELETE FROM tide.dead_letters
        WHERE id = ANY (ARRAY(SELECT id FROM tide.dead_letters WHERE resolved_at < now() - interval '30 days'
                              LIMIT p_batch FOR UPDATE SKIP LOCKED))
        RETURNING 1
    )
    SELECT count(*) FROM removed
$$;

CREATE OR REPLACE FUNCTION tide._outboxes_named(p_name text) RETURNS SETOF tide.outboxes
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT * FROM tide.outboxes WHERE name IS NOT NULL AND p_name IS NULL
    UNION ALL
    SELECT * FROM tide.outboxes WHERE id = CASE WHEN p_name IS NOT NULL THEN tide._outbox_id(p_name) END
    ORDER BY name
$$;

CREATE OR REPLACE FUNCTION tide._holds_retention() RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT tide._note_breaches() THEN
        RETURN false;
    END IF;
    RAISE WARNING USING
        MESSAGE = 'no message is removed while an invariant is broken', HINT = 'SELECT * FROM tide.breaches; says which, and what to do.';
    RETURN true;
END $$;

-- One batch for each outbox.
CREATE OR REPLACE FUNCTION tide.outbox_sweep(
    p_outbox_name text DEFAULT NULL, p_batch_size integer DEFAULT 1000, p_dry_run boolean DEFAULT false
) RETURNS jsonb LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_outbox tide.outboxes;
    v_eligible bigint;
    v_deleted bigint;
    v_results jsonb[] := '{}';
    v_is_held boolean;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._check_range('p_batch_size', p_batch_size, 1, 1000000), tide._require_read_committed('outbox_sweep');
    IF p_dry_run IS NULL THEN
        RAISE null_value_not_allowed USING MESSAGE = 'p_dry_run is NULL', HINT = 'Pass true or false.';
    END IF;
    v_is_held := NOT p_dry_run AND tide._holds_retention();
    FOR v_outbox IN SELECT * FROM tide._outboxes_named(p_outbox_name) LOOP
        SELECT tide._removable(v_outbox, p_batch_size + 1) - tide._floor(v_outbox.id) INTO v_eligible;
        v_deleted := CASE WHEN p_dry_run THEN 0 WHEN v_is_held THEN NULL ELSE tide._sweep_outbox(v_outbox, p_batch_size) END;
        v_results := v_results || jsonb_build_object(
            'outbox_name', v_outbox.name, 'eligible', least(v_eligible, p_batch_size), 'deleted', coalesce(v_deleted, 0),
            'has_more', v_eligible > coalesce(v_deleted, 0), 'busy', v_deleted IS NULL, 'held_by', tide._held_by(v_outbox.id));
    END LOOP;
    IF NOT p_dry_run THEN
        PERFORM tide._sweep_delta_rows(p_batch_size);
    END IF;
    RETURN (SELECT jsonb_build_object(
                'dry_run', p_dry_run, 'eligible', coalesce(sum((r -> 'eligible')::bigint), 0),
                'deleted', coalesce(sum((r -> 'deleted')::bigint), 0),
                'has_more', coalesce(bool_or((r -> 'has_more')::boolean), false), 'outboxes', v_results)
            FROM unnest(v_results) r);
END $$;

-- Everything that retention may remove now. Returns how many messages that was.
CREATE OR REPLACE FUNCTION tide.outbox_truncate_delivered(p_outbox_name text DEFAULT NULL) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_outbox tide.outboxes;
    v_deleted bigint;
    v_total bigint := 0;
    v_through bigint;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._require_read_committed('outbox_truncate_delivered');
    IF tide._holds_retention() THEN
        RETURN 0;
    END IF;
    FOR v_outbox IN SELECT * FROM tide._outboxes_named(p_outbox_name) LOOP
        v_through := tide._head(v_outbox.id);
        LOOP
            v_deleted := tide._sweep_outbox(v_outbox, least(v_through - tide._floor(v_outbox.id), 10000)::integer);
            v_total := v_total + coalesce(v_deleted, 0);
            EXIT WHEN coalesce(v_deleted, 0) = 0;
        END LOOP;
        IF v_deleted IS NULL THEN
            RAISE WARNING USING
                MESSAGE = format('outbox "%s" was passed over: a sweep or a change of its readers is under way',
                                 v_outbox.name),
                HINT = 'Try again in a moment.';
        END IF;
    END LOOP;
    PERFORM tide._sweep_delta_rows(2147483647);
    RETURN v_total;
END $$;

-- One batch, shared out over the outboxes so that a backlog in one delays no other. Returns how much of
-- it was used. A row that raced its outbox's drop is sequenced like any other, and removed here
-- regardless of its age.
CREATE OR REPLACE FUNCTION tide._sweep_outboxes(p_batch integer) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v record;
    v_share integer;
    v_used bigint := 0;
BEGIN
    IF tide._note_breaches() THEN
        RETURN 0;
    END IF;
    FOR v IN
        SELECT o AS outbox, due, count(*) OVER (ORDER BY due DESC, o.id DESC) AS waiting
        FROM tide.outboxes o, tide._floor(o.id) floor,
        LATERAL (SELECT newest_at FROM tide.ledger WHERE outbox_id = o.id AND last_position > floor ORDER BY last_position LIMIT 1) oldest,
        LATERAL (SELECT CASE WHEN o.name IS NULL OR oldest.newest_at <= now() - make_interval(hours => o.retention_hours)
                             THEN tide._removable(o, p_batch) - floor END AS due OFFSET 0) removable
        WHERE due > 0 ORDER BY due, o.id
    LOOP
        v_share := least(v.due, greatest((p_batch - v_used) / v.waiting, 1));
        BEGIN
            v_used := v_used + CASE WHEN tide._sweep_outbox(v.outbox, v_share) > 0 THEN v_share ELSE 0 END;
        EXCEPTION
            WHEN lock_not_available THEN NULL;
            WHEN OTHERS THEN RAISE WARNING 'retention skipped outbox "%": %', (v.outbox).name, SQLERRM;
        END;
        EXIT WHEN v_used >= p_batch;
    END LOOP;
    RETURN v_used;
END $$;

-- For the relay, which calls it again at once while it returns more than 0. Row locks are skipped;
-- the timeout is for a table that somebody has locked, which must not hold up the other steps.
CREATE OR REPLACE FUNCTION tide._maintain(p_batch integer) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '1ms' AS $$
DECLARE
    v_removed bigint := 0;
BEGIN
    PERFORM tide._check_range('p_batch', p_batch, 1, 1000000), tide._require_read_committed('retention');
    FOR step IN 1..8 LOOP
        BEGIN
            v_removed := v_removed + CASE step
                WHEN 1 THEN tide._sweep_outboxes(p_batch)
                WHEN 2 THEN tide._sweep_delta_rows(p_batch)
                WHEN 3 THEN tide._sweep_dead_letters(p_batch)
                WHEN 4 THEN tide._tidy_groups(p_batch)
                WHEN 5 THEN tide._sweep_inboxes(p_batch)
                WHEN 6 THEN tide._follow_grants()
                WHEN 7 THEN tide._follow_feeds()
                -- Last, since the application's rows stay locked until the commit.
                WHEN 8 THEN tide._stamp_delivered(p_batch) END;
        EXCEPTION WHEN lock_not_available THEN
            NULL; -- The next call tries again.
        END;
    END LOOP;
    RETURN v_removed;
END $$;
