-- Parked keys: a failing message and the later ones of its key, which wait while the rest flow on.
--
-- src/pipeline/forward/parking.rs decides what is parked and when it is tried again.

-- Adds messages to the ends of their lanes, then applies what became of each lane's first ones: those up
-- to p_passed have left, and p_errors has why the next one failed, if it did. Returns the lanes that are
-- empty now, or NULL if the owner has been replaced.
--
-- It runs on the connection that stores the checkpoints, so no crash keeps a checkpoint and loses this.
CREATE OR REPLACE FUNCTION tide._park(
    p_pipeline integer, p_group text, p_epoch bigint,
    p_lanes bigint[], p_ids bigint[], p_positions bigint[], p_lsns pg_lsn[], p_created timestamptz[],
    p_headers bytea[], p_kinds text[], p_bodies bytea[],
    p_changed bigint[], p_passed bigint[], p_attempts integer[], p_tries integer[], p_seconds float8[],
    p_errors bytea[], p_own_errors bigint[]
) RETURNS bigint[] LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v record;
    v_keys bigint;
    v_messages bigint;
    v_left bigint;
    v_passed bigint;
    v_is_given_up boolean;
    v_empty bigint[] := '{}';
BEGIN
    PERFORM FROM tide.pipeline_progress WHERE pipeline_id = p_pipeline AND relay_group = p_group AND epoch = p_epoch FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;

    -- A message that is read again after a crash keeps its place.
    WITH added AS (
        INSERT INTO tide.parked (pipeline_id, relay_group, lane, ordinal, message_id, position, lsn, message_created_at, headers, kind, body)
        SELECT p_pipeline, p_group, given.lane, given.n + coalesce((
                   SELECT ordinal FROM tide.parked WHERE pipeline_id = p_pipeline AND relay_group = p_group AND lane = given.lane
                   ORDER BY ordinal DESC LIMIT 1), 0),
               given.id, given.position, given.lsn, given.created_at, convert_from(given.headers, 'UTF8')::jsonb, given.kind, given.body
        FROM unnest(p_lanes, p_ids, p_positions, p_lsns, p_created, p_headers, p_kinds, p_bodies)
            WITH ORDINALITY AS given(lane, id, position, lsn, created_at, headers, kind, body, n)
        ON CONFLICT (pipeline_id, relay_group, message_id) WHERE message_id IS NOT NULL DO NOTHING
        RETURNING lane, headers
    ), named AS (
        INSERT INTO tide.parked_keys (pipeline_id, relay_group, lane, key)
        SELECT DISTINCT ON (lane) p_pipeline, p_group, lane,
               left(coalesce(nullif(headers ->> 'key', ''), nullif(headers ->> 'aggregate_id', '')), 200)
        FROM added ON CONFLICT DO NOTHING RETURNING 1
    )
    SELECT (SELECT count(*) FROM named), (SELECT count(*) FROM added) INTO v_keys, v_messages;

    FOR v IN
        SELECT * FROM unnest(p_changed, p_passed, p_attempts, p_tries, p_seconds, p_errors, p_own_errors)
            AS change(lane, passed, attempts, tries, seconds, error, own_error)
    LOOP
        SELECT passed INTO v_passed FROM tide.parked_keys WHERE pipeline_id = p_pipeline AND relay_group = p_group AND lane = v.lane;
        CONTINUE WHEN NOT FOUND;
        DELETE FROM tide.parked
        WHERE pipeline_id = p_pipeline AND relay_group = p_group AND lane = v.lane AND ordinal > v_passed AND ordinal <= v.passed;
        GET DIAGNOSTICS v_left = ROW_COUNT;
        v_messages := v_messages - v_left;
        v_passed := greatest(v_passed, v.passed);
        SELECT is_given_up INTO v_is_given_up FROM tide._parked_in(p_pipeline, p_group, v.lane, v_passed) LIMIT 1;
        IF FOUND THEN
            UPDATE tide.parked_keys
            SET passed = v_passed, attempts = v.attempts, tries = v.tries, own_error = coalesce(v.own_error, own_error),
                last_error = coalesce(tide._text(v.error), last_error),
                retry_at = clock_timestamp() + make_interval(secs => CASE WHEN v_is_given_up THEN 0 ELSE v.seconds END)
            WHERE pipeline_id = p_pipeline AND relay_group = p_group AND lane = v.lane;
        ELSE
            DELETE FROM tide.parked_keys WHERE pipeline_id = p_pipeline AND relay_group = p_group AND lane = v.lane;
            v_keys := v_keys - 1;
            v_empty := v_empty || v.lane;
        END IF;
    END LOOP;

    UPDATE tide.pipeline_progress SET parked_keys = parked_keys + v_keys, parked_messages = parked_messages + v_messages
    WHERE pipeline_id = p_pipeline AND relay_group = p_group AND (v_keys, v_messages) <> (0, 0);
    RETURN v_empty;
END $$;

-- A lane's messages in their order. Inlined into its callers.
CREATE OR REPLACE FUNCTION tide._parked_in(p_pipeline integer, p_group text, p_lane bigint, p_after bigint)
RETURNS SETOF tide.parked LANGUAGE sql STABLE AS $$
    SELECT * FROM tide.parked WHERE pipeline_id = p_pipeline AND relay_group = p_group AND lane = p_lane AND ordinal > p_after
    ORDER BY ordinal
$$;

CREATE OR REPLACE FUNCTION tide._parked_among(p_pipeline integer, p_group text, p_lanes bigint[]) RETURNS bigint[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN ARRAY(SELECT k.lane FROM unnest(p_lanes) given(lane), LATERAL (
        SELECT lane FROM tide.parked_keys WHERE pipeline_id = p_pipeline AND relay_group = p_group AND lane = given.lane LIMIT 1) k);
END $$;

-- What to send next of at most p_keys keys that are due, other than p_busy: the first message of one that
-- is failing, and a share of p_bytes of one that is not.
CREATE OR REPLACE FUNCTION tide._due_parked(p_pipeline integer, p_group text, p_busy bigint[], p_keys integer, p_bytes bigint)
RETURNS TABLE (parked tide.parked, attempts integer, tries integer, own_error bigint)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_now timestamptz := clock_timestamp();
    v_key tide.parked_keys;
    v_bytes bigint := 0;
    v_before bigint;
BEGIN
    FOR v_key IN
        SELECT * FROM tide.parked_keys k
        WHERE k.pipeline_id = p_pipeline AND k.relay_group = p_group AND k.retry_at <= v_now AND k.lane <> ALL (p_busy)
        ORDER BY k.retry_at LIMIT p_keys
    LOOP
        SELECT v_key.attempts, v_key.tries, v_key.own_error, v_bytes INTO attempts, tries, own_error, v_before;
        FOR parked IN
            SELECT * FROM tide._parked_in(p_pipeline, p_group, v_key.lane, v_key.passed) LIMIT CASE v_key.tries WHEN 0 THEN 256 ELSE 1 END
        LOOP
            -- One that is given up leaves only as its key's first.
            EXIT WHEN parked.is_given_up AND v_bytes > v_before;
            RETURN NEXT;
            SELECT 0, 0, v_bytes + length(parked.body) + length(parked.headers::text) INTO attempts, tries, v_bytes;
            EXIT WHEN v_bytes - v_before >= p_bytes / least(p_keys, 16);
        END LOOP;
        EXIT WHEN v_bytes >= p_bytes;
    END LOOP;
END $$;

-- The seconds until a key other than p_busy is due. NULL if there is none.
CREATE OR REPLACE FUNCTION tide._next_parked(p_pipeline integer, p_group text, p_busy bigint[]) RETURNS float8
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN (SELECT greatest(extract(epoch FROM retry_at - clock_timestamp()), 0) FROM tide.parked_keys
            WHERE pipeline_id = p_pipeline AND relay_group = p_group AND retry_at > '-infinity' AND lane <> ALL (p_busy)
            ORDER BY retry_at LIMIT 1);
END $$;

-- Drops the copies of what a relay group will read again, being moved to p_position. With NULL, all of them.
CREATE OR REPLACE FUNCTION tide._unpark_after(p_pipeline integer, p_group text, p_position bigint) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM tide.parked m
    WHERE pipeline_id = p_pipeline AND relay_group = p_group
      AND (p_position IS NULL OR tide._position_of((SELECT outbox_id FROM tide.pipelines WHERE id = p_pipeline), message_id) > p_position);
    DELETE FROM tide.parked_keys k
    WHERE pipeline_id = p_pipeline AND relay_group = p_group AND NOT EXISTS (SELECT FROM tide._parked_in(p_pipeline, p_group, k.lane, k.passed));
    UPDATE tide.pipeline_progress
    SET parked_keys = (SELECT count(*) FROM tide.parked_keys WHERE pipeline_id = p_pipeline AND relay_group = p_group),
        parked_messages = (SELECT count(*) FROM tide.parked WHERE pipeline_id = p_pipeline AND relay_group = p_group)
    WHERE pipeline_id = p_pipeline AND relay_group = p_group;
$$;

-- The oldest of a pipeline's parked messages, with its key's error.
CREATE OR REPLACE FUNCTION tide._oldest_parked(
    p_pipeline integer, p_group text, OUT message_id bigint, OUT created_at timestamptz, OUT key text, OUT last_error text
) LANGUAGE plpgsql STABLE STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    SELECT m.message_id, m.message_created_at, k.key, k.last_error INTO message_id, created_at, key, last_error
    FROM (SELECT * FROM tide.parked p WHERE p.pipeline_id = p_pipeline AND p.relay_group = p_group AND p.message_id > 0
          ORDER BY p.message_id LIMIT 1) m,
    LATERAL (SELECT * FROM tide.parked_keys k WHERE k.pipeline_id = p_pipeline AND k.relay_group = p_group AND k.lane = m.lane LIMIT 1) k;
END $$;

-- The keys that are due first. message_id is that of a key's first message, which the rest wait for.
CREATE OR REPLACE FUNCTION tide._parked_keys(p_pipeline integer, p_group text, p_limit bigint) RETURNS TABLE (
    relay_group text, key text, message_id bigint, messages bigint, attempts integer, parked_at timestamptz, retry_at timestamptz, last_error text
) LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
    SELECT p_group, k.key, (SELECT message_id FROM tide._parked_in(p_pipeline, p_group, k.lane, k.passed) LIMIT 1),
           (SELECT count(*) FROM tide.parked m WHERE m.pipeline_id = p_pipeline AND m.relay_group = p_group AND m.lane = k.lane AND m.ordinal > k.passed),
           k.attempts, k.parked_at, k.retry_at, k.last_error
    FROM (SELECT * FROM tide.parked_keys WHERE pipeline_id = p_pipeline AND relay_group = p_group AND retry_at > '-infinity'
          ORDER BY retry_at LIMIT p_limit) k
$$;

CREATE OR REPLACE VIEW tide.relay_parked AS
SELECT p.name AS pipeline_name, k.*
FROM tide.pipelines p JOIN tide.pipeline_progress g ON g.pipeline_id = p.id AND g.parked_keys > 0, tide._parked_keys(p.id, g.relay_group, NULL) k;

-- Tries a pipeline's parked keys now, or the one named. Returns how many.
CREATE OR REPLACE FUNCTION tide.relay_parked_retry(p_pipeline text, p_key text DEFAULT NULL) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_pipeline integer := (tide._pipeline(p_pipeline)).id;
    v_keys bigint;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM FROM tide.pipeline_progress WHERE pipeline_id = v_pipeline ORDER BY relay_group FOR NO KEY UPDATE;
    UPDATE tide.parked_keys SET retry_at = least(retry_at, now()) WHERE pipeline_id = v_pipeline AND (p_key IS NULL OR key = left(p_key, 200));
    GET DIAGNOSTICS v_keys = ROW_COUNT;
    PERFORM tide._notify_config('forward', 'RETRY', p_pipeline);
    RETURN v_keys;
END $$;

-- Makes a parked message a dead letter, once it is its key's first, so that the later ones go on.
CREATE OR REPLACE FUNCTION tide.relay_parked_give_up(p_pipeline text, p_id bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_pipeline integer := (tide._pipeline(p_pipeline)).id;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM FROM tide.pipeline_progress WHERE pipeline_id = v_pipeline ORDER BY relay_group FOR NO KEY UPDATE;
    WITH given_up AS (
        UPDATE tide.parked m SET is_given_up = true FROM tide.pipeline_progress g
        WHERE g.pipeline_id = v_pipeline AND (m.pipeline_id, m.relay_group, m.message_id) = (g.pipeline_id, g.relay_group, p_id)
        RETURNING m.relay_group, m.lane
    )
    UPDATE tide.parked_keys k SET retry_at = least(retry_at, now()) FROM given_up
    WHERE (k.pipeline_id, k.relay_group, k.lane) = (v_pipeline, given_up.relay_group, given_up.lane);
    IF NOT FOUND THEN
        RAISE no_data_found USING
            MESSAGE = format('pipeline "%s" has not parked message %s', p_pipeline, coalesce(p_id::text, 'NULL')),
            HINT = 'SELECT * FROM tide.relay_parked; shows the first message of each parked key.';
    END IF;
    PERFORM tide._notify_config('forward', 'RETRY', p_pipeline);
END $$;

-- Whether a reader that has passed a message still has it to deliver: parked, or given back by a worker.
CREATE OR REPLACE FUNCTION tide._waits_aside(p_outbox integer, p_id bigint) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM tide.pipelines p JOIN tide.pipeline_progress g ON g.pipeline_id = p.id AND g.parked_keys > 0,
                   LATERAL (SELECT FROM tide.parked WHERE pipeline_id = p.id AND relay_group = g.relay_group AND message_id = p_id LIMIT 1) m
                   WHERE p.outbox_id = p_outbox)
        OR EXISTS (SELECT FROM tide.groups g,
                   LATERAL (SELECT retry_at FROM tide.rejected WHERE group_id = g.id AND message_id = p_id LIMIT 1) r
                   WHERE g.outbox_id = p_outbox AND r.retry_at IS NOT NULL);
END $$;
