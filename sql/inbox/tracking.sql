-- Inboxes over a table of the application's.

-- Tracking opens a table to the inbox's workers, which only its owner may decide.
CREATE OR REPLACE FUNCTION tide._check_tracker(p_table regclass) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_owner oid := (SELECT relowner FROM pg_class WHERE oid = p_table);
BEGIN
    IF NOT pg_has_role(tide._caller(), v_owner, 'USAGE') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('table %s does not belong to role "%s"', p_table, tide._caller()),
            HINT = format('Make this call as role %s.', v_owner::regrole);
    END IF;
END $$;

-- A column that is not named is looked for under its usual names, and done without if it is optional.
CREATE OR REPLACE FUNCTION tide.enable_inbox_tracking(
    p_name text, p_table regclass,
    p_id_column text DEFAULT NULL, p_processed_at_column text DEFAULT NULL, p_event_type_column text DEFAULT NULL,
    p_retry_count_column text DEFAULT NULL, p_error_column text DEFAULT NULL, p_received_at_column text DEFAULT NULL,
    p_aggregate_column text DEFAULT NULL, p_payload_column text DEFAULT NULL, p_headers_column text DEFAULT NULL,
    p_order_column text DEFAULT NULL, p_max_retries integer DEFAULT 3,
    p_processed_retention_hours integer DEFAULT 0, p_dlq_retention_hours integer DEFAULT 0, p_schema text DEFAULT 'tide',
    p_retry_at_column text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_whole regtype[] := '{int2,int4,int8}'::regtype[];
    v_times regtype[] := '{timestamptz,timestamp}'::regtype[];
    v_texts regtype[] := '{text,varchar}'::regtype[];
    v_columns jsonb := '{}'::jsonb;
    v_column text;
    v_wanted record;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    IF NOT EXISTS (SELECT FROM pg_class WHERE oid = p_table AND relkind IN ('r', 'p') AND relpersistence <> 't') THEN
        RAISE wrong_object_type USING
            MESSAGE = format('%s is not a permanent table', coalesce(p_table::text, 'NULL')),
            HINT = 'Pass the table that holds the events, for example ''app.incoming_events''.';
    END IF;
    PERFORM tide._check_tracker(p_table);
    IF NOT (has_table_privilege(p_table, 'SELECT') AND has_table_privilege(p_table, 'UPDATE')
            AND has_schema_privilege((SELECT relnamespace FROM pg_class WHERE oid = p_table), 'USAGE')) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('role "%s", which owns the inbox''s views, may not read and update table %s', current_user, p_table),
            HINT = format('GRANT SELECT, UPDATE, DELETE ON %s TO %I; it also needs USAGE on the schema.', p_table, current_user);
    END IF;

    FOR v_wanted IN SELECT * FROM (VALUES
        ('event_id', 'p_id_column', p_id_column, '{event_id,id}'::text[], v_texts || v_whole || '{bpchar,uuid,numeric}'::regtype[]),
        ('processed_at', 'p_processed_at_column', p_processed_at_column, '{processed_at}', v_times),
        ('event_type', 'p_event_type_column', p_event_type_column, '{event_type,type}', NULL),
        ('retry_count', 'p_retry_count_column', p_retry_count_column, '{retry_count}', v_whole),
        ('last_error', 'p_error_column', p_error_column, '{last_error,error}', v_texts),
        ('received_at', 'p_received_at_column', p_received_at_column, '{received_at,created_at}', v_times),
        ('aggregate_id', 'p_aggregate_column', p_aggregate_column, '{aggregate_id}', NULL),
        ('payload', 'p_payload_column', p_payload_column, '{payload}', NULL),
        ('headers', 'p_headers_column', p_headers_column, '{headers}', '{jsonb,json}'),
        ('arrival', 'p_order_column', p_order_column, '{id}', v_whole || v_times),
        ('retry_at', 'p_retry_at_column', p_retry_at_column, '{}', v_times),
        ('id', NULL, NULL, '{id}', v_whole),
        ('source', NULL, NULL, '{source}', v_texts),
        ('trace_id', NULL, NULL, '{trace_id}', v_texts)
    ) wanted(standard, argument, given, usual, types) LOOP
        v_column := coalesce(v_wanted.given, (
            SELECT name FROM unnest(v_wanted.usual) WITH ORDINALITY u(name, n), tide._inbox_column_type(p_table, name) type
            WHERE type IS NOT NULL AND (v_wanted.types IS NULL OR type = ANY (v_wanted.types)) ORDER BY n LIMIT 1
        ), CASE WHEN v_wanted.standard IN ('event_id', 'processed_at') THEN v_wanted.standard END);
        IF v_column IS NOT NULL THEN
            PERFORM tide._check_inbox_column(p_table, v_wanted.argument, v_column, v_wanted.types);
            v_columns := v_columns || jsonb_build_object(v_wanted.standard, v_column);
        END IF;
    END LOOP;
    v_columns := jsonb_build_object('arrival', coalesce(v_columns ->> 'received_at', v_columns ->> 'event_id')) || v_columns;

    IF NOT EXISTS (
        SELECT FROM pg_index i JOIN pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = i.indkey[0]
        WHERE i.indrelid = p_table AND i.indisunique AND i.indisvalid AND i.indnkeyatts = 1 AND i.indpred IS NULL
          AND a.attname = v_columns ->> 'event_id'
    ) THEN
        RAISE invalid_table_definition USING
            MESSAGE = format('column "%s" of table %s is not unique, so it cannot name an event', v_columns ->> 'event_id', p_table),
            HINT = format('Pass another p_id_column, or: CREATE UNIQUE INDEX ON %s (%I);', p_table, v_columns ->> 'event_id');
    END IF;
    PERFORM tide._build_inbox(tide._register_inbox(
        p_name, p_schema, p_table, v_columns, p_max_retries, p_processed_retention_hours, p_dlq_retention_hours), p_table);
END $$;
