-- Commits of an id that has been given back.
--
-- Such a commit can mean two things. A worker may end its batch with a message that it has just given back, while
-- a poll has taken the copy again; or the worker has polled the copy and is done with it. tide.rejections lets the
-- first be told from the second. Where nothing does, the copy is finished but kept for a while, so that whoever
-- really has it can still give it back.

CREATE OR REPLACE FUNCTION tide._note_rejection(p_copy tide.rejected, p_consumer text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO tide.rejections AS known (group_id, message_id, consumer, rejected_at, backend, positions, polled_at, polled_by)
    SELECT p_copy.group_id, p_copy.message_id, p_consumer, clock_timestamp(), pg_backend_pid(),
           coalesce((SELECT held * tide._span(0, p_copy.position) FROM tide._leases(p_copy.group_id) l JOIN tide.groups g ON g.id = p_copy.group_id
                     WHERE p_copy.polled_at IS NULL AND l.epoch = g.epoch AND held @> p_copy.position LIMIT 1), '{}'),
           p_copy.polled_at, p_copy.polled_by
    ON CONFLICT (group_id, message_id, consumer) DO UPDATE
    SET (rejected_at, backend, positions, polled_at, polled_by)
        = (excluded.rejected_at, excluded.backend, known.positions + excluded.positions, excluded.polled_at, excluded.polled_by);
END $$;

-- Finishes the copies of one poll up to an id, and returns whether there were any.
CREATE OR REPLACE FUNCTION tide._finish_rejected(
    p_group tide.groups, p_polled_at timestamptz, p_polled_by integer, p_id bigint, p_consumer text, p_is_in_doubt boolean
) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    v record;
BEGIN
    FOR v IN
        SELECT message_id, consumer FROM tide.rejected r
        WHERE group_id = p_group.id AND is_leased AND polled_at = p_polled_at AND polled_by = p_polled_by
          AND (message_id <= p_id) IS TRUE AND tide._may_hold(r, p_consumer) AND (finished_by IS NULL OR NOT p_is_in_doubt) FOR UPDATE SKIP LOCKED
    LOOP
        IF v.consumer IS NULL OR p_is_in_doubt THEN
            UPDATE tide.rejected SET retry_at = NULL, finished_by = CASE WHEN p_is_in_doubt THEN '' ELSE p_consumer END
            WHERE group_id = p_group.id AND message_id = v.message_id;
        ELSE
            DELETE FROM tide.rejected WHERE group_id = p_group.id AND message_id = v.message_id;
        END IF;
        UPDATE tide.dead_letters SET resolved_at = now(), retry_requested_at = NULL, was_delivered = true
        WHERE pipeline_name = p_group.name AND relay_group = '' AND message_id = v.message_id AND resolved_at IS NULL;
    END LOOP;
    RETURN FOUND;
END $$;

-- The result of the commit, or NULL if it is about no message that was given back.
CREATE OR REPLACE FUNCTION tide._commit_rejected(p_group tide.groups, p_consumer text, p_id bigint) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    v_given tide.rejections;
    v_copy tide.rejected;
    v_result boolean;
BEGIN
    DELETE FROM tide.rejections WHERE group_id = p_group.id AND message_id = p_id AND consumer = p_consumer RETURNING * INTO v_given;
    IF FOUND THEN
        -- False would have it roll the rejection back too, so that is only for a batch that it has lost.
        v_result := v_given.positions <@ (SELECT finished FROM tide._group_state(p_group.id));
        IF NOT v_result AND tide._finish_in_lease(p_group, p_consumer, 0, upper(v_given.positions) - 1) THEN
            RETURN true;
        ELSIF tide._finish_rejected(p_group, v_given.polled_at, v_given.polled_by, p_id, p_consumer, true) THEN
            RETURN true;
        END IF;
    END IF;

    v_copy := tide._lock_rejected(p_group.id, p_id, p_consumer);
    -- It comes straight after the rejection and over its connection, and the poll came over another.
    IF v_copy.message_id IS NULL OR v_copy.consumer IS NULL AND v_given.backend = pg_backend_pid() AND v_copy.polled_by <> v_given.backend
                                    AND v_given.rejected_at > clock_timestamp() - interval '5 seconds' THEN
        RETURN v_result;
    END IF;
    PERFORM tide._finish_rejected(p_group, v_copy.polled_at, v_copy.polled_by, p_id, p_consumer, v_result IS NOT NULL);
    RETURN true;
END $$;

-- Returns how many rows it removed.
CREATE OR REPLACE FUNCTION tide._tidy_rejected(p_batch integer) RETURNS bigint
LANGUAGE sql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
    WITH rejections AS (
        DELETE FROM tide.rejections WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM tide.rejections WHERE rejected_at < now() - interval '1 hour' LIMIT p_batch FOR UPDATE SKIP LOCKED))
        RETURNING 1
    ), copies AS (
        DELETE FROM tide.rejected WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM tide.rejected WHERE finished_by IS NOT NULL AND polled_at < now() - interval '1 hour'
            LIMIT p_batch FOR UPDATE SKIP LOCKED))
        RETURNING 1
    )
    SELECT (SELECT count(*) FROM rejections) + (SELECT count(*) FROM copies)
$$;
