-- Setting an attached table's sent marker: when a row is published, or once it is delivered.

CREATE OR REPLACE FUNCTION tide._stamp_expression(p_table regclass, p_marker text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN base = 'boolean'::regtype THEN 'true'
                WHEN base IN ('timestamptz'::regtype, 'timestamp'::regtype) THEN 'clock_timestamp()' END
    FROM tide._columns(p_table) WHERE name = p_marker AND generated = ''
$$;

CREATE OR REPLACE FUNCTION tide._check_stamps(p_table regclass, p_settings jsonb) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_marker text := p_settings ->> 'dispatched';
    v_at_once boolean := p_settings #> '{given,p_stamp_dispatched}' IS NOT NULL;
    v_later boolean := p_settings #> '{given,p_stamp_delivered}' IS NOT NULL;
BEGIN
    IF v_at_once AND v_later THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'p_stamp_dispatched and p_stamp_delivered would both set one column', HINT = 'Pass one of them.';
    ELSIF (v_at_once OR v_later) AND tide._stamp_expression(p_table, v_marker) IS NULL THEN
        RAISE datatype_mismatch USING
            MESSAGE = format('column "%s" of table %s is not a timestamp or a boolean that can be set', v_marker, p_table),
            HINT = 'Pass p_dispatched_column => such a column, or do without the stamp.';
    ELSIF v_at_once AND tide._is_partition_key(p_table, v_marker) THEN
        RAISE feature_not_supported USING
            MESSAGE = format('table %s is partitioned by column "%s", which a trigger therefore cannot set', p_table, v_marker),
            HINT = 'Pass p_stamp_delivered => true instead.';
    ELSIF v_later AND EXISTS (
        SELECT FROM tide._table_tree(p_table) c WHERE c.relkind = 'r' AND NOT EXISTS (
            SELECT FROM pg_index i JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0]
            WHERE i.indrelid = c.oid AND i.indisvalid AND i.indpred IS NULL AND a.attname = (p_settings ->> 'id')::name))
    THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('no index of table %s begins with column "%s", so each stamp would read all of it', p_table, p_settings ->> 'id'),
            HINT = format('CREATE INDEX ON %s (%I);', p_table, p_settings ->> 'id');
    END IF;
END $$;

-- Runs with the inserting role's rights, as filling a column runs the checks of its domain. A second argument
-- says that the column is a boolean.
CREATE OR REPLACE FUNCTION tide._stamp_row() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN jsonb_populate_record(NEW, jsonb_build_object(TG_ARGV[0], CASE TG_NARGS WHEN 1 THEN to_jsonb(clock_timestamp()) ELSE 'true' END));
END $$;

-- Updating a table runs its owner's triggers, so it takes that role's rights and no others. Unless the schema's
-- owner has the table, it therefore gets a function beside it, as a stream table does.
CREATE OR REPLACE FUNCTION tide._set_stamp_function(p_outbox integer, p_table regclass, p_is_wanted boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_relay regrole := (SELECT nspowner FROM pg_namespace WHERE nspname = 'tide');
    v pg_class := (SELECT c FROM pg_class c WHERE oid = p_table);
    v_function text := format('%s.tide_stamp_%s()', v.relnamespace::regnamespace, p_outbox);
    v_found pg_proc := (SELECT p FROM pg_proc p WHERE proname = ('tide_stamp_' || p_outbox)::name AND pronamespace = v.relnamespace AND pronargs = 0);
BEGIN
    IF NOT p_is_wanted OR v.relowner = v_relay THEN
        IF v_found.oid IS NOT NULL THEN
            EXECUTE 'DROP FUNCTION ' || v_function;
        END IF;
        RETURN;
    ELSIF v_found.proowner = v.relowner AND has_function_privilege(v_relay, v_found.oid, 'EXECUTE WITH GRANT OPTION') THEN
        RETURN;
    ELSIF pg_get_userbyid(v.relowner) <> current_user THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('stamping the rows of %s would run code of role %s with the rights of "%s"', p_table, v.relowner::regrole, current_user),
            HINT = format('First: SELECT tide.grant_admin(%L); SET ROLE %s;', pg_get_userbyid(v.relowner), v.relowner::regrole);
    ELSIF NOT has_schema_privilege(v_relay, v.relnamespace, 'USAGE') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('role %s, which starts the stamping, may not use schema %s', v_relay, v.relnamespace::regnamespace),
            HINT = format('GRANT USAGE ON SCHEMA %s TO %s;', v.relnamespace::regnamespace, v_relay);
    END IF;
    EXECUTE format('CREATE OR REPLACE FUNCTION %s RETURNS bigint LANGUAGE sql SECURITY DEFINER '
                   'SET search_path = pg_catalog, pg_temp RETURN tide._stamp_rows(%s)', v_function, p_outbox);
    PERFORM tide._take_back('FUNCTION ' || v_function, proowner, coalesce(proacl, acldefault('f', proowner)))
    FROM pg_proc WHERE oid = v_function::regprocedure;
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO %s WITH GRANT OPTION', v_function, v_relay);
END $$;

-- Stamps the rows whose ids are in a setting, since a confined call takes no argument. The application's
-- triggers may name what is in the table's schema without qualifying it.
CREATE OR REPLACE FUNCTION tide._stamp_rows(p_outbox integer) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET row_security = off SET enable_seqscan = off SET jit = off AS $$
DECLARE
    v record := tide._attachment(p_outbox);
    v_marker text := v.settings ->> 'dispatched';
    v_stamp text := tide._stamp_expression(v.relation, v_marker);
    v_columns text[] := tide._id_columns(v.settings);
    v_ids text[] := current_setting('tide.delivered_rows')::text[];
    v_type text;
    v_values text[];
    v_value text;
    v_update text;
    v_count bigint;
BEGIN
    v_update := format('UPDATE %s new SET %I = %s WHERE %s', v.relation, v_marker, v_stamp, tide._unset_condition(v.relation, v_marker));
    FOR n IN 1..cardinality(v_columns) LOOP
        -- With no length, which would cut an id short.
        v_type := (SELECT format_type(base, -1) FROM tide._columns(v.relation) WHERE name = v_columns[n]);
        IF v_stamp IS NULL OR v_type IS NULL THEN
            RAISE undefined_column USING MESSAGE = format('column "%s" or "%s" was renamed, dropped or changed', v_columns[n], v_marker);
        END IF;
        v_values := CASE cardinality(v_columns) WHEN 1 THEN v_ids
                    ELSE ARRAY(SELECT DISTINCT replace(replace(split_part(unnest(v_ids), ':', n), '%3A', ':'), '%25', '%')) END;
        -- A publisher can give its own message the headers of a row, with an id that no row could have.
        BEGIN
            EXECUTE format('SELECT $1::%s[]', v_type) USING v_values;
        EXCEPTION WHEN data_exception THEN
            FOREACH v_value IN ARRAY v_values LOOP
                BEGIN
                    EXECUTE format('SELECT $1::%s', v_type) USING v_value;
                EXCEPTION WHEN data_exception THEN
                    v_values := array_remove(v_values, v_value);
                END;
            END LOOP;
        END;
        v_update := v_update || format(' AND %I OPERATOR(pg_catalog.=) ANY (%L::%s[])', v_columns[n], v_values, v_type);
    END LOOP;
    -- The lists are for the index, and also match one row's value in one column with another's in the next.
    IF cardinality(v_columns) > 1 THEN
        v_update := v_update || format(' AND %s = ANY (%L::text[])', tide._id_expression(v.settings, '{}'), v_ids);
    END IF;
    PERFORM set_config('search_path', format('pg_catalog, %s, pg_temp', relnamespace::regnamespace), true) FROM pg_class WHERE oid = v.relation;
    EXECUTE v_update;
    GET DIAGNOSTICS v_count = ROW_COUNT;
    RETURN v_count;
END $$;

-- Retention keeps the messages after this, which say what rows are still to be stamped. NULL if none are stamped.
CREATE OR REPLACE FUNCTION tide._stamped_through(p_outbox integer) RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT stamped_position FROM tide.feeds WHERE outbox_id = p_outbox AND kind = 'rows');
END $$;

-- Whether a reader has passed a message without delivering it: it is a dead letter, parked, or given back.
CREATE OR REPLACE FUNCTION tide._is_set_aside(p_outbox integer, p_id bigint) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM tide.dead_letters WHERE message_id = p_id AND resolved_at IS NULL)
        OR tide._waits_aside(p_outbox, p_id);
END $$;

-- One step for one table: at most p_batch positions that every reader has newly passed, and as many of the rows
-- that were set aside, which take turns. Returns how many positions it took.
CREATE OR REPLACE FUNCTION tide._stamp_step(p_feed tide.feeds, p_outbox text, p_table regclass, p_batch integer) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    v_outbox integer := p_feed.outbox_id;
    v_after bigint := greatest(p_feed.stamped_position, tide._floor(v_outbox));
    v_through bigint := greatest(least(tide._passed(v_outbox), v_after + p_batch), v_after);
    v_table pg_class := (SELECT c FROM pg_class c WHERE oid = p_table);
    v_waiting bigint[] := ARRAY(SELECT message_id FROM tide.unstamped_rows
                                WHERE outbox_id = v_outbox AND message_id > p_feed.rechecked_id ORDER BY message_id LIMIT p_batch);
    v_rechecked bigint := coalesce(v_waiting[p_batch], 0);
    v_ids text[];
BEGIN
    -- A pipeline can deliver a message before its row is visible.
    v_through := least(v_through, (
        SELECT min(e.position) - 1 FROM tide._listed(v_outbox, v_after, v_through) e
        WHERE e.batch > (SELECT foreign_batch FROM tide.sequencer) AND NOT pg_visible_in_snapshot(e.xid::text::xid8, pg_current_snapshot())));
    WITH passed AS MATERIALIZED (
        SELECT e.id, m.row_id, tide._is_set_aside(v_outbox, e.id) AS is_set_aside
        FROM tide._listed(v_outbox, v_after, v_through) e, LATERAL (
            SELECT headers ->> 'event_id' AS row_id FROM tide.messages
            WHERE outbox_id = v_outbox AND id = e.id AND headers ->> 'event_source' = p_outbox LIMIT 1) m
        WHERE m.row_id IS NOT NULL
    ), waiting AS (
        INSERT INTO tide.unstamped_rows SELECT v_outbox, id, row_id FROM passed WHERE is_set_aside ON CONFLICT DO NOTHING
    ), released AS (
        DELETE FROM tide.unstamped_rows u WHERE u.outbox_id = v_outbox AND u.message_id = ANY (v_waiting)
          AND NOT tide._is_set_aside(v_outbox, u.message_id)
        RETURNING row_id
    )
    SELECT ARRAY(SELECT row_id FROM passed WHERE NOT is_set_aside UNION ALL TABLE released) INTO v_ids;

    IF v_ids <> '{}' THEN
        PERFORM set_config('tide.delivered_rows', v_ids::text, true);
        IF v_table.relowner = (SELECT nspowner FROM pg_namespace WHERE nspname = 'tide') THEN
            PERFORM tide._stamp_rows(v_outbox);
        ELSE
            PERFORM tide._call_confined(nspname, ('tide_stamp_' || v_outbox)::name) FROM pg_namespace WHERE oid = v_table.relnamespace;
        END IF;
    END IF;
    UPDATE tide.feeds SET stamped_position = v_through, rechecked_id = v_rechecked, stamp_error = NULL
    WHERE id = p_feed.id AND (stamped_position <> v_through OR rechecked_id <> v_rechecked OR stamp_error IS NOT NULL);
    RETURN v_through - v_after;
END $$;

-- For the relay. It gives way to the application's locks before PostgreSQL would look for a deadlock.
CREATE OR REPLACE FUNCTION tide._stamp_delivered(p_batch integer) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '100ms' AS $$
DECLARE
    v record;
    v_taken bigint := 0;
BEGIN
    IF NOT EXISTS (SELECT FROM tide.feeds WHERE stamped_position IS NOT NULL) THEN
        RETURN 0;
    END IF;
    FOR v IN SELECT * FROM tide._expected_feeds() WHERE (feed).stamped_position IS NOT NULL AND relation IS NOT NULL LOOP
        BEGIN
            v_taken := v_taken + tide._stamp_step(v.feed, v.outbox_name, v.relation, p_batch);
        EXCEPTION WHEN OTHERS THEN
            UPDATE tide.feeds SET stamp_error = SQLERRM WHERE id = (v.feed).id AND stamp_error IS DISTINCT FROM SQLERRM;
        END;
    END LOOP;
    RETURN v_taken;
END $$;
