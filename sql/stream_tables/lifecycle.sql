-- Making, changing and dropping the tables that hold a query's result.
--
-- The creator owns the table, a view with the query, perhaps a table of groups, and a SECURITY DEFINER function
-- that applies the difference. That function is how a refresh gets the creator's rights and no others.

CREATE OR REPLACE VIEW tide.stream_table_status AS
SELECT name, schema_name, table_name, schedule, refreshed_at, rows_changed, due_at, last_error, last_error_at,
       coalesce(plan ->> 'mode', 'FULL') AS refresh_mode,
       coalesce(plan ->> 'reason', CASE wanted_mode WHEN 'ALWAYS' THEN format(
           'it was made by release 0.1.0; its creator can call tide.alter_stream_table(%L, p_refresh_mode => ''DIFFERENTIAL'')', name)
           ELSE 'it has not been refreshed since the upgrade' END) AS refresh_reason,
       plan IS NULL OR plan ->> 'always' IS NOT NULL AS always_runs,
       CASE plan ->> 'mode' WHEN 'DIFFERENTIAL' THEN full_refresh_cause END AS full_refresh_cause
FROM tide.stream_tables;

-- The name of the table, or with a suffix that of one of its other objects.
CREATE OR REPLACE FUNCTION tide._stream_object(p_stream tide.stream_tables, p_suffix text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN quote_ident((p_stream).schema_name) || '.' || quote_ident((p_stream).table_name || p_suffix);

-- For calls that run with their caller's rights. All its fields are NULL if there is none.
CREATE OR REPLACE FUNCTION tide._stream_table(p_name text DEFAULT NULL, p_key uuid DEFAULT NULL) RETURNS tide.stream_tables
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    RETURN (SELECT s FROM tide.stream_tables s WHERE name = p_name OR capture_key = p_key);
END $$;

CREATE OR REPLACE FUNCTION tide._schedule(p_name text, p_schedule text) RETURNS interval
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_schedule interval;
BEGIN
    BEGIN
        v_schedule := p_schedule::interval;
    EXCEPTION WHEN data_exception THEN
        v_schedule := '0';
    END;
    IF v_schedule NOT BETWEEN interval '1 second' AND interval '10 years' THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('the schedule of stream table "%s" is "%s"', p_name, p_schedule),
            HINT = 'Pass an interval of at least a second, such as ''30s'' or ''5 minutes'', or NULL to refresh by hand.';
    END IF;
    RETURN v_schedule;
END $$;

CREATE OR REPLACE FUNCTION tide._register_stream_table(p_name text, p_schema name, p_table name, p_schedule text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_schedule interval := tide._schedule(p_name, p_schedule);
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    IF NOT has_schema_privilege(p_schema, 'USAGE') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('role "%s", which starts each refresh, may not use schema "%s"', current_user, p_schema),
            HINT = format('GRANT USAGE ON SCHEMA %I TO %I;', p_schema, current_user);
    END IF;
    PERFORM tide._require_rows();
    INSERT INTO tide.stream_tables (name, schema_name, table_name, schedule, wanted_mode, capture_key)
    VALUES (p_name, p_schema, p_table, v_schedule, 'DIFFERENTIAL', tide._capture_key(p_name, tide._caller())) ON CONFLICT (name) DO NOTHING;
    IF NOT FOUND THEN
        RAISE duplicate_object USING
            MESSAGE = format('stream table "%s" already exists', p_name),
            HINT = format('Use another name, or first: SELECT tide.drop_stream_table(%L);', p_name);
    END IF;
END $$;

-- NULL leaves a setting as it is. The next refresh is a full one.
CREATE OR REPLACE FUNCTION tide._configure_stream_table(p_name text, p_schedule text, p_mode text) RETURNS tide.stream_tables
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.stream_tables;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    IF upper(p_mode) NOT IN ('DIFFERENTIAL', 'FULL', 'ALWAYS') THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('the refresh mode of stream table "%s" is "%s"', p_name, p_mode),
            HINT = 'Pass ''DIFFERENTIAL'', ''FULL'' or ''ALWAYS''.';
    END IF;
    UPDATE tide.stream_tables
    SET schedule = CASE WHEN p_schedule IS NULL THEN schedule ELSE tide._schedule(p_name, nullif(p_schedule, 'none')) END,
        wanted_mode = coalesce(upper(p_mode), wanted_mode), fingerprint = NULL
    WHERE name = p_name RETURNING * INTO v;
    IF NOT FOUND THEN
        PERFORM tide._raise_unknown('stream table', p_name, 'create_stream_table');
    END IF;
    RETURN v;
END $$;

-- Gives a table and its view their function and triggers. p_path is the query's search_path.
CREATE OR REPLACE FUNCTION tide._equip_stream_table(p_stream tide.stream_tables, p_path text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_table regclass := tide._stream_object(p_stream, '');
    v_function text := tide._stream_object(p_stream, '_refresh') || '()';
    v_sources jsonb := tide._sources(tide._stream_object(p_stream, '_query')::regclass);
BEGIN
    PERFORM set_config('search_path', p_path, true);
    EXECUTE pg_catalog.format(
        'CREATE OR REPLACE FUNCTION %s RETURNS bigint LANGUAGE sql SECURITY DEFINER SET search_path FROM CURRENT SET extra_float_digits = 3 AS %L',
        v_function, pg_catalog.format('SELECT tide._apply_changes(%L, pg_catalog.current_setting(''search_path''))', p_stream.capture_key));
    PERFORM pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
    -- Default privileges may have given it to others.
    PERFORM tide._take_back('FUNCTION ' || v_function, proowner, coalesce(proacl, acldefault('f', proowner)))
    FROM pg_proc WHERE oid = v_function::regprocedure;
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s WITH GRANT OPTION', v_function,
                   (SELECT relowner::regrole FROM pg_class WHERE oid = 'tide.stream_tables'::regclass));
    -- A publication FOR ALL TABLES forbids deleting from a table that has no identity.
    IF NOT EXISTS (SELECT FROM pg_index WHERE indrelid = v_table AND (indisprimary OR indisreplident))
       AND (SELECT relreplident <> 'f' FROM pg_class WHERE oid = v_table) THEN
        EXECUTE format('ALTER TABLE %s REPLICA IDENTITY FULL', v_table);
    END IF;
    PERFORM tide._set_capture(p_stream, v_table, CASE WHEN p_stream.wanted_mode <> 'ALWAYS' AND v_sources ->> 'always' IS NULL
                                                      THEN tide._oids(v_sources -> 'tables') END);
END $$;

CREATE OR REPLACE FUNCTION tide._fill_stream_table(p_name text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide.refresh_stream_table(p_name);
    -- A snapshot from before the triggers lacks changes that they never saw.
    IF current_setting('transaction_isolation') NOT LIKE 'read%' THEN
        PERFORM tide._configure_stream_table(p_name, NULL, NULL);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION tide._path_of(p_function pg_proc) RETURNS text LANGUAGE sql IMMUTABLE
RETURN coalesce((SELECT substr(setting, 13) FROM unnest((p_function).proconfig) setting WHERE starts_with(setting, 'search_path=')),
                'pg_catalog, pg_temp');

-- The query's names, and no others, resolve by p_path, the caller's search_path.
CREATE OR REPLACE FUNCTION tide._create_stream_table(p_name text, p_query text, p_schedule text, p_path name[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_path text := (SELECT string_agg(quote_ident(s), ', ') FROM unnest('pg_catalog'::name || p_path || 'pg_temp'::name) s);
    v_schema text := p_path[1];
    v_name text := p_name;
    v_table text;
    v_view text;
    v_function text;
    v_definition text;
    v_is_left_over boolean;
    v_trigger name;
BEGIN
    PERFORM tide._check_name('stream table', p_name);
    IF p_name LIKE '%._%' AND EXISTS (SELECT FROM pg_catalog.pg_namespace WHERE nspname = split_part(p_name, '.', 1)) THEN
        v_schema := split_part(p_name, '.', 1);
        v_name := substr(p_name, length(v_schema) + 2);
    END IF;
    IF octet_length(v_name) > 55 THEN
        RAISE name_too_long USING
            MESSAGE = format('the stream table name "%s" is too long', p_name),
            HINT = 'Use at most 55 bytes: "_refresh" is added to it.';
    ELSIF v_schema IS NULL OR v_schema = 'tide' OR v_schema LIKE 'pg\_%' THEN
        RAISE invalid_schema_name USING
            MESSAGE = format('stream table "%s" needs a schema of the application''s', p_name),
            HINT = 'Put one before the name, as in ''public.totals''.';
    ELSIF coalesce(trim(p_query), '') = '' THEN
        RAISE null_value_not_allowed USING
            MESSAGE = format('the query of stream table "%s" is NULL or empty', p_name), HINT = 'Pass a SELECT.';
    END IF;
    PERFORM tide._register_stream_table(p_name, v_schema::name, v_name::name, p_schedule);

    v_table := format('%I.%I', v_schema, v_name);
    v_view := format('%I.%I', v_schema, v_name || '_query');
    v_function := format('%I.%I()', v_schema, v_name || '_refresh');
    -- A copy of the database without rows holds the three objects, and nothing says any more that they are ours.
    v_is_left_over := EXISTS (SELECT FROM pg_catalog.pg_proc
                              WHERE oid = to_regprocedure(v_function) AND prosecdef AND prosrc ~ '^(SELECT tide._apply_changes|\s+WITH wanted AS )')
        AND NOT EXISTS (SELECT FROM tide.stream_table_status WHERE (schema_name, table_name) = (v_schema, v_name) AND name <> p_name);
    BEGIN
        -- The parentheses admit one query and nothing after it.
        v_definition := format(E'CREATE %s VIEW %s AS (\n%s\n)', CASE WHEN v_is_left_over THEN 'OR REPLACE' END, v_view,
                               rtrim(p_query, E'; \t\r\n'));
        PERFORM set_config('search_path', v_path, true);
        EXECUTE v_definition;
        SET LOCAL search_path = pg_catalog, pg_temp;
        IF NOT v_is_left_over THEN
            EXECUTE format('CREATE TABLE %s (LIKE %s); CREATE FUNCTION %s RETURNS bigint RETURN 0', v_table, v_view, v_function);
        END IF;
    EXCEPTION WHEN syntax_error_or_access_rule_violation OR feature_not_supported THEN
        RAISE USING ERRCODE = SQLSTATE,
            MESSAGE = format('stream table "%s" cannot be made: %s', p_name, SQLERRM),
            HINT = format('Pass one SELECT whose columns have distinct names. You must be able to create %s, %s and %s.',
                          v_table, v_view, v_function);
    END;
    -- They would fail the refresh, and enable_outbox comes only after it.
    FOR v_trigger IN SELECT trigger FROM tide._orphaned_triggers() WHERE relation = v_table::regclass LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', v_trigger, v_table);
    END LOOP;
    PERFORM tide._equip_stream_table(tide._stream_table(p_name), v_path), tide._fill_stream_table(p_name);
    IF p_schedule IS NULL THEN
        RAISE NOTICE USING
            MESSAGE = format('stream table "%s" has no schedule, so nothing will refresh it', p_name),
            HINT = format('Call tide.refresh_stream_table(%1$L) yourself, or: SELECT tide.alter_stream_table(%1$L, ''1s'');', p_name);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION tide.create_stream_table(p_name text, p_query text, p_schedule text DEFAULT NULL) RETURNS void
LANGUAGE sql RETURN tide._create_stream_table(p_name, p_query, p_schedule, current_schemas(false));

-- NULL leaves a setting as it is, and the schedule 'none' takes it away. It also puts back missing triggers.
CREATE OR REPLACE FUNCTION tide.alter_stream_table(p_name text, p_schedule text DEFAULT NULL, p_refresh_mode text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.stream_tables := tide._configure_stream_table(p_name, p_schedule, p_refresh_mode);
    v_function pg_proc := (SELECT p FROM pg_proc p WHERE oid = (tide._stream_object(v, '_refresh') || '()')::regprocedure);
BEGIN
    IF pg_get_userbyid(v_function.proowner) <> current_user THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('stream table "%s" belongs to role %s', p_name, v_function.proowner::regrole),
            HINT = format('First: SET ROLE %s;', v_function.proowner::regrole);
    END IF;
    PERFORM tide._equip_stream_table(v, tide._path_of(v_function)), tide._fill_stream_table(p_name);
END $$;

CREATE OR REPLACE FUNCTION tide._unregister_stream_table(p_name text, OUT schema_name name, OUT table_name name)
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    WITH gone AS (DELETE FROM tide.stream_tables s WHERE s.name = p_name RETURNING s.*),
         changes AS (DELETE FROM tide.captured_changes WHERE capture_key = (SELECT capture_key FROM gone))
    SELECT gone.schema_name, gone.table_name FROM gone
$$;

-- An outbox that the table fed stays, with the messages that its readers have yet to get.
CREATE OR REPLACE FUNCTION tide.drop_stream_table(p_name text, p_if_exists boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET client_min_messages = warning AS $$
DECLARE
    v tide.stream_tables := tide._stream_table(p_name);
BEGIN
    PERFORM tide._check_name('stream table', p_name);
    IF (tide._unregister_stream_table(p_name)).table_name IS NOT NULL THEN
        PERFORM tide._note_changes_feed(to_regclass(tide._stream_object(v, '')), NULL);
        EXECUTE format('DROP FUNCTION IF EXISTS %1$I.%2$I(); DROP VIEW IF EXISTS %1$I.%3$I; DROP TABLE IF EXISTS %1$I.%4$I',
                       v.schema_name, v.table_name || '_refresh', v.table_name || '_query', v.table_name);
        PERFORM tide._drop_groups(tide._stream_object(v, '_groups')), tide._set_capture(v, NULL, NULL);
    ELSIF p_if_exists IS NOT TRUE THEN
        PERFORM tide._raise_unknown('stream table', p_name, 'create_stream_table');
    END IF;
END $$;
