-- The catalog of pipelines, and the calls that configure forward ones.

CREATE OR REPLACE FUNCTION tide._notify_config(p_direction text, p_op text, p_name text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._notify('tide_relay_config',
                        json_build_object('direction', p_direction, 'op', p_op, 'name', p_name)::text)
$$;

-- Setting a pipeline to what it already is, as applications do at each start, restarts nothing.
CREATE OR REPLACE FUNCTION tide._pipeline_changed() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF TG_OP = 'DELETE' THEN
        PERFORM tide._notify_config(OLD.direction, TG_OP, OLD.name);
        RETURN OLD;
    END IF;
    IF TG_OP = 'UPDATE' AND NEW IS DISTINCT FROM OLD THEN
        NEW.revision := OLD.revision + 1;
    END IF;
    PERFORM tide._notify_config(NEW.direction, TG_OP, NEW.name);
    RETURN NEW;
END $$;

CREATE TRIGGER changed BEFORE INSERT OR DELETE OR UPDATE ON tide.pipelines
FOR EACH ROW EXECUTE FUNCTION tide._pipeline_changed();

CREATE OR REPLACE FUNCTION tide._pipeline(p_name text) RETURNS tide.pipelines
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_pipeline tide.pipelines;
BEGIN
    SELECT * INTO v_pipeline FROM tide.pipelines WHERE name = p_name;
    IF NOT FOUND THEN
        PERFORM tide._raise_unknown('pipeline', p_name, 'relay_set_outbox');
    END IF;
    RETURN v_pipeline;
END $$;

-- Keeps other calls from making, moving or redirecting this pipeline until the transaction ends.
CREATE OR REPLACE FUNCTION tide._hold_pipeline(p_name text) RETURNS void LANGUAGE sql
RETURN pg_advisory_xact_lock(tide._lock_class() - 1, hashtext(p_name));

-- What both directions check before an upsert.
CREATE OR REPLACE FUNCTION tide._check_pipeline(
    p_name text, p_direction text, p_backend text, p_config jsonb, p_batch_size integer, p_enabled boolean
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._check_name('pipeline', p_name);
    PERFORM tide._check_name(CASE p_direction WHEN 'forward' THEN 'sink type' ELSE 'source type' END, p_backend);
    PERFORM tide._check_range('p_batch_size', p_batch_size, 1, 100000);
    PERFORM tide._hold_pipeline(p_name);
    IF jsonb_typeof(p_config) <> 'object' THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('the config of pipeline "%s" is a JSON %s, not an object', p_name, jsonb_typeof(p_config)),
            HINT = 'Pass an object such as {"url": "nats://localhost:4222"}.';
    ELSIF p_enabled IS NULL THEN
        RAISE null_value_not_allowed USING
            MESSAGE = format('p_enabled of pipeline "%s" is NULL', p_name), HINT = 'Pass true or false.';
    ELSIF EXISTS (SELECT FROM tide.pipelines WHERE name = p_name AND direction <> p_direction) THEN
        RAISE duplicate_object USING
            MESSAGE = format('pipeline "%s" already exists in the other direction', p_name),
            HINT = format('Use another name, or first: SELECT tide.relay_delete(%L);', p_name);
    ELSIF (SELECT count(*) FROM tide.pipelines WHERE name <> p_name) >= 1000 THEN
        RAISE program_limit_exceeded USING
            MESSAGE = format('pipeline "%s" would be more than the 1000 that a database may have', p_name),
            HINT = 'Delete unused pipelines, or let one serve many subjects through a template.';
    END IF;
    PERFORM tide._warn_of_config(p_name, p_direction, p_backend, p_config);
END $$;

-- Checks the argument of a _v2 call against the keys that it takes.
CREATE OR REPLACE FUNCTION tide._check_keys(p_call text, p_given jsonb, p_required text[], p_optional text[])
RETURNS void LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_hint text := format('Pass an object with the keys %s, and optionally %s.',
                          array_to_string(p_required, ', '), array_to_string(p_optional, ', '));
    v_key text;
BEGIN
    IF jsonb_typeof(p_given) IS DISTINCT FROM 'object' THEN
        RAISE invalid_parameter_value USING MESSAGE = format('%s was not given a JSON object', p_call), HINT = v_hint;
    END IF;
    SELECT min(k) INTO v_key FROM jsonb_object_keys(p_given) k WHERE k <> ALL (p_required || p_optional);
    IF v_key IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format('%s has no key "%s"', p_call, v_key), HINT = v_hint;
    END IF;
    SELECT min(k) INTO v_key FROM unnest(p_required) k WHERE p_given ->> k IS NULL;
    IF v_key IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = format('%s needs the key "%s"', p_call, v_key), HINT = v_hint;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION tide.relay_set_outbox(
    p_name text, p_outbox text, p_sink text, p_config jsonb DEFAULT '{}',
    p_batch_size integer DEFAULT 100, p_enabled boolean DEFAULT true
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_config jsonb := coalesce(p_config, '{}');
    v_start text := lower(trim(coalesce(v_config ->> 'start', 'earliest')));
    v_outbox integer;
    v_id integer;
    v_position bigint;
    v_skip int8multirange := '{}';
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._check_pipeline(p_name, 'forward', p_sink, v_config, p_batch_size, p_enabled);
    v_outbox := tide._hold_outbox(p_outbox);
    IF v_start NOT IN ('earliest', 'latest') THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('"start" of pipeline "%s" is "%s"', p_name, v_start),
            HINT = 'Set it to "earliest" or "latest".';
    END IF;

    UPDATE tide.pipelines SET backend = p_sink, config = v_config, batch_size = p_batch_size, enabled = p_enabled
    WHERE name = p_name AND outbox_id = v_outbox;
    IF FOUND THEN
        RETURN;
    END IF;

    -- A new pipeline, or one pointed at another outbox, where its positions mean nothing.
    IF EXISTS (SELECT FROM tide.pipelines WHERE name = p_name) THEN
        PERFORM tide._require_read_committed('pointing a pipeline at another outbox');
    END IF;
    IF v_start = 'latest' THEN
        SELECT e.position, e.skip INTO v_position, v_skip FROM tide._end_of(v_outbox) e;
    ELSE
        v_position := tide._floor(v_outbox);
    END IF;
    INSERT INTO tide.pipelines AS p
        (name, direction, outbox_id, backend, config, batch_size, enabled, start_position, start_skip)
    VALUES (p_name, 'forward', v_outbox, p_sink, v_config, p_batch_size, p_enabled, v_position, v_skip)
    ON CONFLICT (name) DO UPDATE
    SET (outbox_id, backend, config, batch_size, enabled, start_position, start_skip)
      = (v_outbox, p_sink, v_config, p_batch_size, p_enabled, v_position, v_skip)
    RETURNING p.id INTO v_id;
    PERFORM tide._move_pipeline(v_id, v_position, v_skip, NULL);
    UPDATE tide.pipeline_progress SET passed_over = tide._span(0, v_position), filters = '[]' WHERE pipeline_id = v_id;
    PERFORM tide._unpark_after(v_id, relay_group, NULL) FROM tide.pipeline_progress WHERE pipeline_id = v_id;
END $$;

CREATE OR REPLACE FUNCTION tide.relay_set_outbox_v2(p_config jsonb) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_config jsonb := coalesce(nullif(p_config -> 'config', 'null'), '{}');
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._check_keys('relay_set_outbox_v2', p_config, '{name,outbox,sink_type}', '{config,batch_size,enabled}');
    IF jsonb_typeof(v_config) = 'object' THEN
        v_config := '{"format": "pg_tide"}' || v_config;
    END IF;
    PERFORM tide.relay_set_outbox(
        p_config ->> 'name', p_config ->> 'outbox', p_config ->> 'sink_type', v_config,
        coalesce((p_config ->> 'batch_size')::integer, 100), coalesce((p_config ->> 'enabled')::boolean, true));
END $$;

CREATE OR REPLACE FUNCTION tide.relay_enable(p_name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id integer := (tide._pipeline(p_name)).id;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    UPDATE tide.pipelines SET enabled = true WHERE id = v_id;
END $$;

CREATE OR REPLACE FUNCTION tide.relay_disable(p_name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id integer := (tide._pipeline(p_name)).id;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    UPDATE tide.pipelines SET enabled = false WHERE id = v_id;
END $$;

CREATE OR REPLACE FUNCTION tide.relay_delete(p_name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id integer := (tide._pipeline(p_name)).id;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    DELETE FROM tide.pipelines WHERE id = v_id;
    PERFORM tide._resolve_reader('pipeline', p_name);
END $$;

-- The keys that the direction's _v2 call takes, so the result can be edited and passed back to it.
CREATE OR REPLACE FUNCTION tide.relay_get_config(p_name text) RETURNS jsonb
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.pipelines := tide._pipeline(p_name);
    v_common jsonb := jsonb_build_object('name', v.name, 'batch_size', v.batch_size, 'enabled', v.enabled);
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    IF v.direction = 'forward' THEN
        RETURN v_common || jsonb_build_object(
            'outbox', (SELECT name FROM tide.outboxes WHERE id = v.outbox_id),
            'sink_type', v.backend, 'config', '{"format": "native"}' || v.config);
    END IF;
    RETURN v_common || jsonb_build_object(
        'inbox', (SELECT name FROM tide.inboxes WHERE id = v.inbox_id), 'source', v.backend,
        'config', v.config, 'max_retries', v.max_retries, 'idempotent', v.idempotent);
END $$;

CREATE OR REPLACE FUNCTION tide.relay_list_configs() RETURNS jsonb
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT coalesce(jsonb_agg(jsonb_build_object(
               'name', name, 'direction', direction, 'enabled', enabled, 'config', tide.relay_get_config(name)
           ) ORDER BY name), '[]')
    FROM tide.pipelines
$$;
