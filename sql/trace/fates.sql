-- What has become of one message, for each reader of its outbox.

-- Whether a config's "event_types" lets a type through.
CREATE OR REPLACE FUNCTION tide._wants_type(p_globs jsonb, p_type text) RETURNS boolean
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(p_globs, 'null') = 'null' OR EXISTS (
        SELECT FROM jsonb_array_elements_text(CASE jsonb_typeof(p_globs) WHEN 'array' THEN p_globs ELSE jsonb_build_array(p_globs) END) glob
        WHERE coalesce(p_type, '') LIKE translate(regexp_replace(glob, '([#%_])', '#\1', 'g'), '*' || chr(63), '%_') ESCAPE '#')
$$;

-- The "event_types" with which a relay group passed a position. p_now is the config's.
CREATE OR REPLACE FUNCTION tide._filter_at(p_filters jsonb, p_position bigint, p_now jsonb) RETURNS jsonb
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce((SELECT filter -> 'event_types' FROM jsonb_array_elements(p_filters) WITH ORDINALITY AS f(filter, n)
                     WHERE (filter ->> 'after')::bigint < p_position ORDER BY n DESC LIMIT 1), p_now)
$$;

CREATE OR REPLACE FUNCTION tide._time_text(p_time timestamptz) RETURNS text LANGUAGE sql STABLE
RETURN to_json(date_trunc('second', p_time AT TIME ZONE 'UTC')) #>> '{}' || 'Z';

-- A message's latest dead letter of one reader. Both results are NULL if it has none.
CREATE OR REPLACE FUNCTION tide._fate_as_dead_letter(p_reader text, p_relay_group text, p_id bigint, OUT state text, OUT reason text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN d.was_delivered THEN 'delivered' ELSE 'dead' END,
           CASE WHEN d.was_delivered THEN format('by a retry of dead letter %s', d.id)
                ELSE format('dead letter %s%s: %s', d.id, CASE WHEN d.retry_requested_at IS NOT NULL THEN ', being retried'
                                                               WHEN NOT d.was_delivered THEN ', given up'
                                                               WHEN d.resolved_at IS NOT NULL THEN ', since resolved' END, d.reason) END
    FROM tide.dead_letters d WHERE d.message_id = p_id AND d.pipeline_name = p_reader AND d.relay_group = p_relay_group
      AND (d.was_delivered OR NOT d.is_read_again)
    ORDER BY d.id DESC LIMIT 1
$$;

-- p_position is NULL for a message that is not sequenced yet, and p_progress for a pipeline that has never run.
CREATE OR REPLACE FUNCTION tide._fate_in_pipeline(
    p_pipeline tide.pipelines, p_progress tide.pipeline_progress, p_id bigint, p_position bigint, p_type text,
    OUT state text, OUT reason text
) LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    v_reached bigint := coalesce(p_progress.position, p_pipeline.start_position);
    v_globs jsonb := p_pipeline.config -> 'event_types';
    v record;
BEGIN
    SELECT k.*, (SELECT message_id FROM tide._parked_in(k.pipeline_id, k.relay_group, k.lane, k.passed) LIMIT 1) AS first_id INTO v
    FROM tide.parked m, LATERAL (SELECT * FROM tide.parked_keys
                                 WHERE (pipeline_id, relay_group, lane) = (m.pipeline_id, m.relay_group, m.lane) LIMIT 1) k
    WHERE m.pipeline_id = p_pipeline.id AND m.relay_group = p_progress.relay_group AND m.message_id = p_id;
    IF FOUND THEN
        state := 'parked';
        reason := CASE WHEN v.tries = 0 THEN 'its key is catching up'
                       ELSE format('%s; %s used, next at %s: %s',
                                   CASE v.first_id WHEN p_id THEN 'it keeps failing' ELSE format('behind message %s of its key', v.first_id) END,
                                   v.attempts || CASE v.attempts WHEN 1 THEN ' attempt' ELSE ' attempts' END,
                                   tide._time_text(v.retry_at), v.last_error) END;
        RETURN;
    END IF;
    SELECT d.state, d.reason INTO state, reason FROM tide._fate_as_dead_letter(p_pipeline.name, p_progress.relay_group, p_id) d;
    IF state IS NOT NULL THEN
        RETURN;
    END IF;

    IF p_position <= v_reached THEN
        v_globs := tide._filter_at(p_progress.filters, p_position, v_globs);
    END IF;
    IF coalesce(p_progress.skip, p_pipeline.start_skip) @> p_id OR coalesce(p_progress.passed_over, tide._span(0, v_reached)) @> p_position THEN
        SELECT 'filtered', 'the pipeline was started or moved past it' INTO state, reason;
    -- A dollar sign may begin a reference, which only the relay can resolve.
    ELSIF strpos(v_globs::text, '$') = 0 AND NOT tide._wants_type(v_globs, p_type) THEN
        SELECT 'filtered', format('its type %s is not among the event_types %s', to_json(coalesce(p_type, '')), v_globs) INTO state, reason;
    ELSIF p_position <= v_reached THEN
        SELECT 'delivered', CASE WHEN strpos(v_globs::text, '$') > 0 THEN format('unless the event_types %s left it out', v_globs) END
        INTO state, reason;
    ELSE
        SELECT 'waiting', CASE
            WHEN NOT p_pipeline.enabled THEN 'the pipeline is disabled'
            WHEN p_position IS NULL THEN tide._why_unsequenced()
            WHEN NOT EXISTS (SELECT FROM tide.advisory_locks l JOIN tide.relay_groups g ON l.class = tide._lock_class() + g.id
                             WHERE g.name = p_progress.relay_group AND l.key = p_pipeline.id) THEN 'no relay runs the pipeline'
            WHEN p_progress.state IN ('retrying', 'blocked', 'misconfigured')
                THEN format('the pipeline is %s after position %s: %s', p_progress.state, v_reached, p_progress.last_error)
            ELSE format('the pipeline has finished up to position %s', v_reached) END
        INTO state, reason;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION tide._why_unsequenced() RETURNS text LANGUAGE sql AS $$
    SELECT 'it has no position yet' || CASE WHEN tide._sequencer_is_running() THEN '' ELSE ', and no relay is running' END
$$;

CREATE OR REPLACE FUNCTION tide._fate_in_group(p_group tide.groups, p_id bigint, p_position bigint, OUT state text, OUT reason text)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    v_copy tide.rejected;
    v_state record;
BEGIN
    SELECT d.state, d.reason INTO state, reason FROM tide._fate_as_dead_letter(p_group.name, '', p_id) d;
    SELECT * INTO v_copy FROM tide.rejected WHERE group_id = p_group.id AND message_id = p_id AND finished_by IS NULL;
    SELECT epoch, finished INTO v_state FROM tide._group_state(p_group.id);
    IF state IS NOT NULL AND (state = 'dead' OR v_copy.message_id IS NULL) THEN
        RETURN;
    ELSIF v_copy.retry_at IS NOT NULL THEN
        state := 'parked';
        reason := concat(format('given back %s; %s %s', v_copy.attempts || CASE v_copy.attempts WHEN 1 THEN ' time' ELSE ' times' END,
                                CASE WHEN v_copy.is_leased THEN 'polled again, with a lease until' ELSE 'next at' END,
                                tide._time_text(v_copy.retry_at)), ': ' || v_copy.last_error);
    ELSIF p_group.skip @> p_id OR p_group.passed_over @> p_position THEN
        SELECT 'filtered', 'the group was started or moved past it' INTO state, reason;
    ELSIF v_state.finished @> p_position THEN
        -- A pipeline commits for its "consumer_group" also what it has parked or given up.
        SELECT f.state, f.reason INTO state, reason
        FROM tide.pipelines p JOIN tide.pipeline_progress g ON g.pipeline_id = p.id, tide._fate_in_pipeline(p, g, p_id, p_position, NULL) f
        WHERE p.outbox_id = p_group.outbox_id AND p.config ->> 'consumer_group' = p_group.name AND f.state IN ('parked', 'dead') LIMIT 1;
        state := coalesce(state, 'delivered');
    ELSE
        state := 'waiting';
        reason := CASE WHEN p_position IS NULL THEN tide._why_unsequenced() ELSE coalesce((
            SELECT format('leased%s until %s', ' to consumer ' || to_json(nullif(l.consumer, '')), tide._time_text(l.expires_at))
            FROM tide._leases(p_group.id) l WHERE l.epoch = v_state.epoch AND l.held @> p_position LIMIT 1), 'no consumer has polled it') END;
    END IF;
END $$;

-- p_reader names one of the readers, or NULL all.
CREATE OR REPLACE FUNCTION tide._fates(p_outbox integer, p_id bigint, p_position bigint, p_type text, p_reader text)
RETURNS TABLE (kind text, reader text, relay_group text, state text, reason text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT 'pipeline', p.name, g.relay_group, f.state, f.reason
    FROM tide.pipelines p LEFT JOIN tide.pipeline_progress g ON g.pipeline_id = p.id, tide._fate_in_pipeline(p, g, p_id, p_position, p_type) f
    WHERE p.outbox_id = p_outbox AND p.name = coalesce(p_reader, p.name)
    UNION ALL
    SELECT 'group', g.name, NULL, f.state, f.reason FROM tide.groups g, tide._fate_in_group(g, p_id, p_position) f
    WHERE g.outbox_id = p_outbox AND g.name = coalesce(p_reader, g.name)
    ORDER BY 1 DESC, 2, 3
$$;
