-- Messages that a pipeline could not deliver or store, or that a consumer group's workers gave up on.

-- Dead letters outlive their reader, so its name is checked only when it has none.
CREATE OR REPLACE FUNCTION tide._check_dead_letter_reader(p_name text) RETURNS void
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._pipeline(p_name) WHERE p_name IS NOT NULL AND NOT EXISTS (SELECT FROM tide.groups WHERE name = p_name)
$$;

CREATE OR REPLACE FUNCTION tide._open_dead_letter(p_id bigint) RETURNS tide.dead_letters
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.dead_letters;
BEGIN
    SELECT * INTO v FROM tide.dead_letters WHERE id = p_id AND resolved_at IS NULL FOR UPDATE;
    IF NOT FOUND THEN
        RAISE no_data_found USING
            MESSAGE = format('there is no unresolved dead letter with id %s', coalesce(p_id::text, 'NULL')),
            HINT = 'SELECT * FROM tide.relay_dlq_list(); shows them.';
    END IF;
    RETURN v;
END $$;

CREATE OR REPLACE FUNCTION tide.relay_dlq_list(p_pipeline text DEFAULT NULL) RETURNS TABLE (
    id bigint, pipeline_name text, direction text, relay_group text, event_id text, message_id bigint,
    source text, reason text, attempts integer, created_at timestamptz, last_failed_at timestamptz,
    retry_requested boolean, headers jsonb, body bytea
) LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    RETURN QUERY
    SELECT d.id, d.pipeline_name, d.direction, d.relay_group, d.event_id, d.message_id, d.source, d.reason,
           d.attempts, d.created_at, d.last_failed_at, d.retry_requested_at IS NOT NULL, d.headers, d.body
    FROM tide.dead_letters d
    WHERE d.resolved_at IS NULL AND d.pipeline_name = coalesce(p_pipeline, d.pipeline_name)
    ORDER BY d.id;
    IF NOT FOUND THEN
        PERFORM tide._check_dead_letter_reader(p_pipeline);
    END IF;
END $$;

-- Asks the pipeline to deliver it again, or offers it to the group's workers. Success resolves it; another refusal updates its reason.
CREATE OR REPLACE FUNCTION tide.relay_dlq_retry(p_id bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.dead_letters := tide._open_dead_letter(p_id);
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    IF v.direction = 'group' THEN
        IF NOT tide._retry_in_group(v) THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('dead letter %s cannot be retried: no consumer group "%s" reads its outbox', p_id, v.pipeline_name),
                HINT = 'Make the group again, or take the body from tide.relay_dlq_list() and resolve the dead letter.';
        END IF;
    ELSIF v.body IS NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('dead letter %s cannot be retried: message %s was deleted from its outbox', p_id, v.message_id),
            HINT = format('Publish the event again, then: SELECT tide.relay_dlq_resolve(%s);', p_id);
    ELSIF (tide._pipeline(v.pipeline_name)).outbox_id IS DISTINCT FROM v.outbox_id THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('dead letter %s cannot be retried: pipeline "%s" now reads something else', p_id, v.pipeline_name),
            HINT = 'Point the pipeline back, or take the body from tide.relay_dlq_list() and resolve the dead letter.';
    END IF;
    UPDATE tide.dead_letters SET retry_requested_at = clock_timestamp() WHERE id = p_id;
    PERFORM tide._notify_config(v.direction, 'RETRY', v.pipeline_name) WHERE v.direction <> 'group';
END $$;

-- Returns how many it asked for, passing over those that relay_dlq_retry would refuse.
CREATE OR REPLACE FUNCTION tide.relay_dlq_retry_all(p_pipeline text DEFAULT NULL) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_asked bigint;
    v_in_groups bigint;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._check_dead_letter_reader(p_pipeline);
    WITH asked AS (
        UPDATE tide.dead_letters d SET retry_requested_at = clock_timestamp()
        FROM tide.pipelines p
        WHERE d.direction <> 'group' AND p.name = d.pipeline_name AND p.name = coalesce(p_pipeline, p.name)
          AND p.outbox_id IS NOT DISTINCT FROM d.outbox_id AND d.resolved_at IS NULL AND d.body IS NOT NULL
        RETURNING d.direction, d.pipeline_name
    )
    SELECT coalesce(sum(letters), 0) INTO v_asked
    FROM (SELECT count(*) AS letters, tide._notify_config(direction, 'RETRY', pipeline_name)
          FROM asked GROUP BY direction, pipeline_name) notified;
    UPDATE tide.dead_letters d SET retry_requested_at = clock_timestamp()
    WHERE CASE WHEN d.direction = 'group' AND d.resolved_at IS NULL AND d.pipeline_name = coalesce(p_pipeline, d.pipeline_name)
               THEN tide._retry_in_group(d) END;
    GET DIAGNOSTICS v_in_groups = ROW_COUNT;
    RETURN v_asked + v_in_groups;
END $$;

CREATE OR REPLACE FUNCTION tide.relay_dlq_resolve(p_id bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.dead_letters;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    v := tide._open_dead_letter(p_id);
    UPDATE tide.dead_letters SET resolved_at = now(), retry_requested_at = NULL, was_delivered = false WHERE id = p_id;
    DELETE FROM tide.rejected r USING tide.groups g
    WHERE v.direction = 'group' AND g.name = v.pipeline_name AND r.group_id = g.id AND r.message_id = v.message_id;
END $$;

-- Removes only resolved dead letters: an unresolved one may be the last copy of its message.
CREATE OR REPLACE FUNCTION tide.relay_dlq_purge(retention_days integer DEFAULT 30) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_removed bigint;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._check_range('retention_days', retention_days, 0, 36500);
    DELETE FROM tide.dead_letters WHERE resolved_at <= now() - make_interval(days => retention_days);
    GET DIAGNOSTICS v_removed = ROW_COUNT;
    RETURN v_removed;
END $$;

CREATE OR REPLACE FUNCTION tide.relay_dlq_stats() RETURNS TABLE (
    pipeline_name text, direction text, unresolved bigint, retrying bigint, resolved bigint, oldest_at timestamptz
) LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT pipeline_name, direction, count(*) FILTER (WHERE resolved_at IS NULL), count(retry_requested_at),
           count(resolved_at), min(created_at) FILTER (WHERE resolved_at IS NULL)
    FROM tide.dead_letters GROUP BY 1, 2 ORDER BY 1
$$;

-- A reader will come to the messages after p_position again, so their dead letters no longer tell their fate.
CREATE OR REPLACE FUNCTION tide._read_again(p_reader text, p_relay_group text, p_position bigint) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    UPDATE tide.dead_letters SET is_read_again = true
    WHERE pipeline_name = p_reader AND relay_group = p_relay_group AND position > p_position AND NOT is_read_again AND was_delivered IS NOT TRUE
$$;
