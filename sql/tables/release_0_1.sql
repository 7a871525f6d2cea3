-- Tables that release 0.1.0 attached. Its trigger goes on working until init or outbox_attach replaces it.

CREATE OR REPLACE FUNCTION tide._row_headers(p_outbox text, p_id jsonb, p_key jsonb, p_type jsonb, p_aggregate_type jsonb)
RETURNS jsonb LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN jsonb_strip_nulls(jsonb_build_object(
        'event_id', p_id #>> '{}', 'event_source', CASE WHEN p_id IS NOT NULL THEN p_outbox END,
        'aggregate_id', p_key #>> '{}', 'event_type', p_type #>> '{}', 'aggregatetype', p_aggregate_type #>> '{}'));
END $$;

-- Many outbox tables keep their JSON in a text column. Text that is no JSON goes out as a string.
CREATE OR REPLACE FUNCTION tide._row_payload(p_value jsonb, p_is_json boolean) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF p_is_json OR jsonb_typeof(p_value) IS DISTINCT FROM 'string' THEN
        RETURN coalesce(p_value, 'null');
    END IF;
    BEGIN
        RETURN (p_value #>> '{}')::jsonb;
    EXCEPTION WHEN data_exception THEN
        RETURN p_value;
    END;
END $$;

-- A select list of a row's payload and headers. p_columns are those of the id, the key, the type, the
-- aggregate's type and the payload, with '' for one that the table lacks.
CREATE OR REPLACE FUNCTION tide._row_message(p_outbox text, p_columns text[]) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN format('tide._row_payload(%s, pg_typeof(coalesce(%I, NULL)) IN (''json''::regtype, ''jsonb''::regtype)) AS payload, '
                  'tide._row_headers(%L, %s, %s, %s, %s) AS headers',
                  tide._as_json(p_columns[5]), p_columns[5], p_outbox, tide._as_json(p_columns[1]),
                  tide._as_json(nullif(p_columns[2], '')), tide._as_json(nullif(p_columns[3], '')),
                  tide._as_json(nullif(p_columns[4], '')));
END $$;

CREATE OR REPLACE FUNCTION tide._publish_row() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_outbox integer := TG_ARGV[0]::integer;
    v_name text := (SELECT name FROM tide.outboxes WHERE id = v_outbox);
    v_payload jsonb;
    v_headers jsonb;
BEGIN
    IF tide._is_open() THEN
        PERFORM tide._refuse_public(pg_get_userbyid(relowner)) FROM pg_class WHERE oid = TG_RELID;
    END IF;
    BEGIN
        EXECUTE format('SELECT %s FROM (SELECT ($1).*) inserted', tide._row_message(v_name, TG_ARGV[1:5]))
        INTO v_payload, v_headers USING NEW;
    EXCEPTION WHEN undefined_column THEN
        RAISE undefined_column USING
            MESSAGE = format('table %s cannot feed outbox "%s": %s', TG_RELID::regclass, v_name, SQLERRM),
            HINT = 'After renaming or dropping a column, call tide.outbox_attach again.';
    END;
    PERFORM tide._publish(v_outbox, ARRAY[v_payload], ARRAY[v_headers]);
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION tide._trigger_arguments(p_table regclass, p_trigger text) RETURNS text[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_rest bytea := (SELECT tgargs FROM pg_trigger WHERE tgrelid = p_table AND tgname = p_trigger::name);
    v_end integer;
    v_arguments text[];
BEGIN
    WHILE length(v_rest) > 0 LOOP
        v_end := position('\x00'::bytea IN v_rest);
        v_arguments := v_arguments || convert_from(substr(v_rest, 1, v_end - 1), getdatabaseencoding());
        v_rest := substr(v_rest, v_end + 1);
    END LOOP;
    RETURN v_arguments;
END $$;

-- The settings that publish as that trigger does. A column that the release would not have found was named by the caller.
CREATE OR REPLACE FUNCTION tide._settings_of_trigger(p_outbox integer, p_table regclass) RETURNS jsonb
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH chosen AS (
        SELECT role, name FROM unnest('{id,key,type,aggregate_type,payload,dispatched}'::text[],
                                      (tide._trigger_arguments(p_table, 'tide_publish_' || p_outbox))[2:6]
                                      || tide._trigger_arguments(p_table, 'tide_stamp_' || p_outbox)) AS u(role, name)
        WHERE name <> ''
    ), given AS (
        SELECT 'p_' || role || '_column' AS argument, name FROM chosen WHERE name <> ALL (tide._usual_names(role, true))
        UNION ALL
        SELECT 'p_stamp_dispatched', 'true' FROM chosen WHERE role = 'dispatched'
        UNION ALL
        SELECT 'p_always', 'true' FROM pg_trigger WHERE tgrelid = p_table AND tgname = 'tide_publish_' || p_outbox AND tgenabled = 'A'
    )
    SELECT jsonb_object_agg(role, name) || jsonb_build_object(
        'is_old', true, 'content', 'value', 'headers', '[]'::jsonb,
        'given', (SELECT coalesce(jsonb_object_agg(argument, name), '{}') FROM given))
    FROM chosen
$$;

-- For init, which holds up no upgrade for a table that it may not or cannot lock.
CREATE OR REPLACE FUNCTION tide._replace_old_triggers() RETURNS SETOF text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v record;
BEGIN
    FOR v IN SELECT f.outbox_id, t.tgrelid::regclass AS relation, f.settings, f AS feed FROM tide.feeds f
             JOIN pg_trigger t ON t.tgname = 'tide_publish_' || f.outbox_id AND t.tgrelid = f.relation
             WHERE f.kind = 'rows' AND t.tgfoid = 'tide._publish_row'::regproc AND t.tgenabled IN ('O', 'A')
    LOOP
        BEGIN
            PERFORM tide._lock_feeding_table(v.relation);
            PERFORM tide._set_row_triggers(v.outbox_id, v.relation, v.settings);
        EXCEPTION WHEN lock_not_available OR insufficient_privilege THEN
            RETURN NEXT format('Table %s keeps the slower trigger of release 0.1.0. To replace it, as its owner: %s',
                               v.relation, tide._feeding_call(v.feed, v.relation::text));
        END;
    END LOOP;
END $$;
