-- Who runs each pipeline, and how far it has come, per relay group.

-- Returns the group's lock class.
CREATE OR REPLACE FUNCTION tide._join_group(p_group text) RETURNS integer
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_class integer;
BEGIN
    PERFORM tide._check_name('relay group', p_group);
    IF NOT EXISTS (SELECT FROM tide.relay_groups WHERE name = p_group) THEN
        INSERT INTO tide.relay_groups (name) VALUES (p_group) ON CONFLICT DO NOTHING;
    END IF;
    SELECT tide._lock_class() + id INTO STRICT v_class FROM tide.relay_groups WHERE name = p_group;
    PERFORM pg_advisory_lock_shared(v_class, 0);
    RETURN v_class;
END $$;

-- Notes a config's "event_types" as those of the positions after p_position, if they are new.
CREATE OR REPLACE FUNCTION tide._with_filter(p_filters jsonb, p_position bigint, p_config jsonb) RETURNS jsonb
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN p_filters -> -1 -> 'event_types' = globs THEN p_filters
                ELSE p_filters || jsonb_build_object('after', CASE p_filters WHEN '[]' THEN 0 ELSE p_position END, 'event_types', globs) END
    FROM coalesce(p_config -> 'event_types', 'null') globs
$$;

-- Fences the previous owner and returns where to start; no row if the pipeline has changed since the
-- relay read it. Like _checkpoint, it runs on the connection that holds the pipeline's lock.
CREATE OR REPLACE FUNCTION tide._begin_pipeline(p_pipeline integer, p_revision bigint, p_group text, p_reads_parked boolean DEFAULT false)
RETURNS SETOF tide.pipeline_progress LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.pipelines;
BEGIN
    SELECT * INTO v FROM tide.pipelines WHERE id = p_pipeline AND revision = p_revision FOR SHARE;
    IF NOT FOUND THEN
        RETURN;
    END IF;
    RETURN QUERY
    UPDATE tide.pipeline_progress
    SET epoch = nextval('tide.pipeline_epochs'), filters = tide._with_filter(filters, position, v.config)
    WHERE pipeline_id = p_pipeline AND relay_group = p_group RETURNING *;
    IF FOUND THEN
        -- The previous release's relay would send a parked key's later messages ahead of those that wait.
        IF NOT p_reads_parked AND EXISTS (SELECT FROM tide.parked_keys WHERE pipeline_id = p_pipeline AND relay_group = p_group) THEN
            RAISE object_not_in_prerequisite_state USING
                MESSAGE = format('pipeline "%s" has parked keys, which this relay is too old to deliver', v.name),
                HINT = 'Run the newer pg-tide until `pg-tide parked` lists none.';
        END IF;
        RETURN;
    END IF;

    PERFORM FROM tide.outboxes WHERE id = v.outbox_id FOR SHARE;
    PERFORM tide._read_again(v.name, p_group, greatest(v.start_position, tide._floor(v.outbox_id)));
    RETURN QUERY
    INSERT INTO tide.pipeline_progress (pipeline_id, relay_group, epoch, position, skip, passed_over, filters)
    SELECT p_pipeline, p_group, nextval('tide.pipeline_epochs'), start, v.start_skip, tide._span(0, start), tide._with_filter('[]', 0, v.config)
    FROM greatest(v.start_position, tide._floor(v.outbox_id)) start
    RETURNING *;
END $$;

-- The id and LSN come from the ledger, so a checkpoint cannot be stored ahead of it. Returns false
-- if the owner has been replaced or the pipeline moved.
CREATE OR REPLACE FUNCTION tide._checkpoint(p_pipeline integer, p_group text, p_epoch bigint, p_position bigint)
RETURNS boolean LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_outbox integer := (SELECT outbox_id FROM tide.pipelines WHERE id = p_pipeline);
BEGIN
    UPDATE tide.pipeline_progress
    SET position = p_position, message_id = listed.id, lsn = listed.lsn, checkpointed_at = now()
    FROM tide._listed(v_outbox, p_position - 1, p_position) listed
    WHERE pipeline_id = p_pipeline AND relay_group = p_group AND epoch = p_epoch;
    RETURN FOUND;
END $$;

-- Stores a pipeline's health for status. Returns false if a forward pipeline has not begun yet.
CREATE OR REPLACE FUNCTION tide._report(p_pipeline integer, p_group text, p_owner text, p_state text, p_error bytea, p_limit text DEFAULT NULL)
RETURNS boolean LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO tide.pipeline_progress (pipeline_id, relay_group, epoch, position, skip)
    SELECT id, p_group, 0, 0, '{}' FROM tide.pipelines WHERE id = p_pipeline AND direction = 'reverse' FOR KEY SHARE
    ON CONFLICT DO NOTHING;
    UPDATE tide.pipeline_progress
    SET owner = p_owner, state = p_state, limited_by = p_limit, last_error = coalesce(tide._text(p_error), last_error),
        last_error_at = CASE WHEN p_error IS NULL THEN last_error_at ELSE now() END
    WHERE pipeline_id = p_pipeline AND relay_group = p_group;
    RETURN FOUND;
END $$;

-- Moves one relay group, or with NULL all of them and those to come, and fences their owners.
CREATE OR REPLACE FUNCTION tide._move_pipeline(p_pipeline integer, p_position bigint, p_skip int8multirange, p_group text)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_outbox integer;
    v_name text;
BEGIN
    UPDATE tide.pipelines
    SET revision = revision + 1,
        start_position = CASE WHEN p_group IS NULL THEN p_position ELSE start_position END,
        start_skip = CASE WHEN p_group IS NULL THEN p_skip ELSE start_skip END
    WHERE id = p_pipeline RETURNING outbox_id, name INTO v_outbox, v_name;

    UPDATE tide.pipeline_progress
    SET epoch = nextval('tide.pipeline_epochs'), position = p_position, skip = p_skip,
        read_before = read_before + (tide._span(0, position) - passed_over),
        passed_over = tide._span(0, p_position) - read_before - (tide._span(0, position) - passed_over),
        filters = (SELECT coalesce(jsonb_agg(filter), '[]') FROM jsonb_array_elements(filters) filter WHERE (filter ->> 'after')::bigint <= p_position),
        replay = CASE WHEN p_position < tide._head(v_outbox) THEN nextval('tide.pipeline_epochs') ELSE replay END,
        (message_id, lsn) = (SELECT coalesce(min(listed.id), 0), min(listed.lsn)
                             FROM tide._listed(v_outbox, p_position - 1, p_position) listed)
    WHERE pipeline_id = p_pipeline AND relay_group = coalesce(p_group, relay_group);
    PERFORM tide._read_again(v_name, relay_group, p_position) FROM tide.pipeline_progress
    WHERE pipeline_id = p_pipeline AND relay_group = coalesce(p_group, relay_group);
    PERFORM tide._unpark_after(p_pipeline, relay_group, p_position) FROM tide.pipeline_progress
    WHERE pipeline_id = p_pipeline AND relay_group = coalesce(p_group, relay_group) AND parked_keys > 0;
END $$;

-- p_offset is the id of the last message to count as delivered, and 0 the start. p_time delivers
-- from the first message created at or after it. p_to is 'start' or 'end'.
CREATE OR REPLACE FUNCTION tide.relay_seek(
    p_name text, p_offset bigint DEFAULT NULL, p_time timestamptz DEFAULT NULL, p_to text DEFAULT NULL,
    p_relay_group text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.pipelines;
    v_outbox text;
    v_position bigint;
    v_skip int8multirange := '{}';
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._require_read_committed('relay_seek'), tide._hold_pipeline(p_name);
    v := tide._pipeline(p_name);
    v_outbox := (SELECT name FROM tide.outboxes WHERE id = v.outbox_id);
    IF v.direction <> 'forward' THEN
        RAISE wrong_object_type USING
            MESSAGE = format('pipeline "%s" reads a source, which keeps its own offsets', p_name),
            HINT = 'Move the consumer with the source''s own tools.';
    ELSIF num_nonnulls(p_offset, p_time, p_to) <> 1 OR p_to NOT IN ('start', 'end', 'earliest', 'latest') THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('relay_seek needs exactly one place to move pipeline "%s" to', p_name),
            HINT = 'Pass p_offset => a message id, p_time => a time, or p_to => ''start'' or ''end''.';
    ELSIF p_relay_group IS NOT NULL AND NOT EXISTS (
        SELECT FROM tide.pipeline_progress WHERE pipeline_id = v.id AND relay_group = p_relay_group
    ) THEN
        RAISE undefined_object USING
            MESSAGE = format('relay group "%s" has never run pipeline "%s"', p_relay_group, p_name),
            HINT = 'Check the name, or leave p_relay_group out to move every group.';
    END IF;
    PERFORM tide._hold_outbox(v_outbox);

    IF p_to IN ('end', 'latest') THEN
        SELECT e.position, e.skip INTO v_position, v_skip FROM tide._end_of(v.outbox_id) e;
    ELSIF p_time IS NOT NULL THEN
        v_position := tide._position_before(v.outbox_id, p_time);
    ELSIF p_to IS NOT NULL OR p_offset = 0 THEN
        v_position := tide._floor(v.outbox_id);
    ELSE
        v_position := tide._position_of(v.outbox_id, p_offset);
        IF v_position IS NULL THEN
            RAISE no_data_found USING
                MESSAGE = format('outbox "%s" has no sequenced message with id %s', v_outbox, p_offset),
                HINT = 'It may be another outbox''s, removed by retention, or waiting for a relay to sequence it.';
        END IF;
    END IF;
    PERFORM tide._move_pipeline(v.id, v_position, v_skip, p_relay_group), tide._resolve_reader('pipeline', p_name);
END $$;

-- Retires a relay group's offsets, so that they no longer hold retention back.
CREATE OR REPLACE FUNCTION tide.relay_forget_group(p_relay_group text) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id integer := (SELECT id FROM tide.relay_groups WHERE name = p_relay_group);
    v_forgotten bigint;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    IF v_id IS NULL THEN
        RAISE undefined_object USING
            MESSAGE = format('relay group "%s" does not exist', p_relay_group),
            HINT = 'tide.relay_pipeline_lag lists the groups.';
    ELSIF NOT pg_try_advisory_xact_lock(tide._lock_class() + v_id, 0) THEN
        RAISE object_in_use USING
            MESSAGE = format('relay group "%s" has a running relay', p_relay_group),
            HINT = 'Stop its relays first.';
    ELSIF EXISTS (SELECT FROM tide.dead_letters WHERE relay_group = p_relay_group AND resolved_at IS NULL) THEN
        RAISE dependent_objects_still_exist USING
            MESSAGE = format('relay group "%s" has unresolved dead letters, which no other group can retry', p_relay_group),
            HINT = 'Retry them while one of its relays runs, or resolve them; tide.relay_dlq_list() shows them.';
    ELSIF EXISTS (SELECT FROM tide.pipeline_progress WHERE relay_group = p_relay_group AND parked_keys > 0) THEN
        RAISE dependent_objects_still_exist USING
            MESSAGE = format('relay group "%s" has parked messages, which no other group will deliver', p_relay_group),
            HINT = 'Run one of its relays until tide.relay_parked is empty, or move it back before them with tide.relay_seek.';
    END IF;
    -- A pipeline that no other group has run stays where it is, rather than going back to its start.
    UPDATE tide.pipelines p SET start_position = g.position, start_skip = g.skip
    FROM tide.pipeline_progress g
    WHERE g.pipeline_id = p.id AND g.relay_group = p_relay_group
      AND NOT EXISTS (SELECT FROM tide.pipeline_progress WHERE pipeline_id = p.id AND relay_group <> p_relay_group);
    DELETE FROM tide.pipeline_progress WHERE relay_group = p_relay_group;
    GET DIAGNOSTICS v_forgotten = ROW_COUNT;
    RETURN v_forgotten;
END $$;
