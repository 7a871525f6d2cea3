-- Finding out which column of an application's outbox table is which.

CREATE OR REPLACE FUNCTION tide._plain_name(p_name text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN replace(lower(p_name COLLATE "C"), '_', '');

-- In order of preference. p_is_old is for a table that release 0.1.0 attached, whose messages must not change.
CREATE OR REPLACE FUNCTION tide._usual_names(p_role text, p_is_old boolean) RETURNS text[] LANGUAGE sql IMMUTABLE
RETURN string_to_array(CASE p_role
    WHEN 'id' THEN 'id' WHEN 'key' THEN 'aggregate_id aggregateid' WHEN 'type' THEN 'type event_type'
    WHEN 'aggregate_type' THEN 'aggregatetype aggregate_type' WHEN 'payload' THEN 'payload' WHEN 'dispatched' THEN 'dispatched_at' END
    || CASE WHEN p_is_old THEN '' ELSE CASE p_role
    WHEN 'id' THEN ' message_id event_id uuid'
    WHEN 'key' THEN ' partition_key message_key ordering_key event_key entity_id stream_id key'
    WHEN 'type' THEN ' message_type event_name kind topic name'
    WHEN 'aggregate_type' THEN ' entity_type'
    WHEN 'payload' THEN ' serialized_event payload_json event_payload event_data body content data message'
    WHEN 'dispatched' THEN ' published_at processed_at sent_at delivered_at relayed_at completed_at completion_date'
        ' dispatched_on published_on processed_on processed_on_utc sent_on processed_date published_date sent_date'
        ' dispatched published processed sent delivered is_dispatched is_published is_processed is_sent is_delivered'
        ' status status_name state' END END, ' ');

-- A column's default as SQL, or NULL if it has none or that is NULL. Given the table, pg_get_expr would lock it.
CREATE OR REPLACE FUNCTION tide._column_default(p_table regclass, p_column text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN attidentity <> '' THEN 'nextval()' WHEN attgenerated <> '' THEN NULL
                WHEN pg_get_expr(adbin, 0) !~ '^[(]*NULL(:|$)' THEN pg_get_expr(adbin, 0) END
    FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE attrelid = p_table AND attname = p_column::name
$$;

-- The default if it is a quoted constant, such as the '-infinity' that stands for "not yet".
CREATE OR REPLACE FUNCTION tide._constant_default(p_table regclass, p_column text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT substring(tide._column_default(p_table, p_column) FROM '^''([^'']*)''::[a-z0-9() ]+$')
$$;

-- A column that a partition key uses, by itself or in an expression, has this dependency on its table.
CREATE OR REPLACE FUNCTION tide._is_partition_key(p_table regclass, p_column text) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (
        SELECT FROM tide._table_tree(p_table) c JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = p_column::name
        JOIN pg_depend d ON (d.classid, d.objid, d.objsubid, d.refobjid, d.deptype) = ('pg_class'::regclass, c.oid, a.attnum, c.oid, 'i'))
$$;

-- A table's columns, each with its type beneath any domains.
CREATE OR REPLACE FUNCTION tide._columns(p_table regclass)
RETURNS TABLE (name text, plain_name text, base regtype, is_always_set boolean, generated "char")
LANGUAGE sql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
    SELECT attname::text, tide._plain_name(attname),
           (WITH RECURSIVE types(id, depth) AS (
                SELECT atttypid, 0 UNION ALL SELECT typbasetype, depth + 1 FROM pg_type JOIN types ON oid = id WHERE typtype = 'd')
            SELECT id::regtype FROM types ORDER BY depth DESC LIMIT 1),
           attnotnull OR (atthasdef AND tide._column_default(p_table, attname) IS NOT NULL), attgenerated
    FROM pg_attribute WHERE attrelid = p_table AND attnum > 0 AND NOT attisdropped ORDER BY attnum
$$;

-- The library whose table this is, where that changes how it is read.
CREATE OR REPLACE FUNCTION tide._table_library(p_table regclass) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE WHEN names @> '{id,name,content,added,statusname}' THEN 'CAP'
                WHEN names @> '{offset,uuid,payload,metadata}' THEN 'Watermill'
                WHEN names @> '{sequencenumber,messageid,messagetype,body}' THEN 'MassTransit'
                WHEN names @> '{listenerid,serializedevent}' THEN 'Spring Modulith' END
    FROM (SELECT array_agg(plain_name) FROM tide._columns(p_table)) c(names)
$$;

-- p_given if that is a column, none if it is empty, and otherwise the one with the most usual name.
CREATE OR REPLACE FUNCTION tide._find_column(p_table regclass, p_role text, p_given text, p_is_old boolean, p_required boolean)
RETURNS text LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_all text[] := ARRAY(SELECT name FROM tide._columns(p_table));
    v_usual text[] := tide._usual_names(p_role, p_is_old);
    v_found text[] := CASE WHEN p_given = ANY (v_all) THEN ARRAY[p_given] END;
BEGIN
    IF p_given IS NULL THEN
        SELECT array_agg(c.name) INTO v_found
        FROM tide._columns(p_table) c, LATERAL (
            SELECT min(n) FROM unnest(v_usual) WITH ORDINALITY u(name, n) WHERE tide._plain_name(u.name) = c.plain_name) usual(rank)
        WHERE rank IS NOT NULL AND (c.name = ANY (v_usual) OR NOT p_is_old)
          -- A time that every row has from the start does not say that it was sent.
          AND NOT (p_role = 'dispatched' AND c.name <> v_usual[1] AND c.is_always_set AND c.base::text LIKE 'timestamp%'
                   AND tide._constant_default(p_table, c.name) IS NULL)
        GROUP BY rank, array_position(v_usual, c.name)
        ORDER BY min(array_position(tide._usual_names(p_role, true), c.name)), rank, array_position(v_usual, c.name) LIMIT 1;
    END IF;
    IF cardinality(v_found) > 1 THEN
        RAISE ambiguous_column USING
            MESSAGE = format('table %s has columns that differ only in case or underscores: %s', p_table, array_to_string(v_found, ', ')),
            HINT = format('Pass p_%s_column => the one that is meant.', p_role);
    ELSIF v_found IS NULL AND (p_required OR p_given <> '') THEN
        RAISE undefined_column USING
            MESSAGE = format('table %s has no column "%s"', p_table, coalesce(p_given, v_usual[1])),
            HINT = format('Pass p_%s_column => one of: %s.', p_role, array_to_string(v_all, ', '));
    END IF;
    RETURN v_found[1];
END $$;

-- An array of {column, header}, where the header * stands for the members of a JSON object.
CREATE OR REPLACE FUNCTION tide._find_header_columns(p_table regclass, p_given text[], p_settings jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_all text[] := ARRAY(SELECT name FROM tide._columns(p_table));
    v_own jsonb := '{"event_id": "id", "aggregate_id": "key", "event_type": "type", "aggregatetype": "aggregate_type", "event_source": ""}';
    -- The relay prefers these headers to the ones that the role's column gives.
    v_rivals jsonb := '{"key": "key", "aggregate_type": "aggregate_type"}';
    v_entry text;
    v_column text;
    v_header text;
    v_found jsonb := '[]';
BEGIN
    IF p_given IS NULL THEN
        RETURN (SELECT coalesce(jsonb_agg(jsonb_build_object('column', c.name, 'header', usual.header) ORDER BY c.name), '[]')
                FROM tide._columns(p_table) c
                JOIN (VALUES ('tracingspancontext', 'traceparent'), ('traceparent', 'traceparent'), ('tracestate', 'tracestate'),
                             ('contenttype', 'content-type'), ('headers', '*'),
                             (CASE tide._table_library(p_table) WHEN 'Watermill' THEN 'metadata' END, '*')) usual(plain_name, header) USING (plain_name)
                WHERE p_settings -> 'is_old' IS NULL AND c.name <> p_settings ->> 'payload');
    END IF;
    FOREACH v_entry IN ARRAY p_given LOOP
        v_column := CASE WHEN v_entry = ANY (v_all) THEN v_entry ELSE coalesce(substring(v_entry FROM '^(.*):.+$'), v_entry) END;
        v_header := CASE WHEN v_column <> v_entry THEN substr(v_entry, length(v_column) + 2)
                         WHEN tide._plain_name(v_column) = 'tracingspancontext' THEN 'traceparent' ELSE v_column END;
        IF (v_column = ANY (v_all)) IS NOT TRUE THEN
            RAISE undefined_column USING
                MESSAGE = format('table %s has no column "%s"', p_table, v_column),
                HINT = format('In p_header_columns, pass column or column:header, with one of: %s.', array_to_string(v_all, ', '));
        ELSIF (v_own -> v_header IS NOT NULL AND v_column IS DISTINCT FROM p_settings ->> (v_own ->> v_header))
              OR v_column <> p_settings ->> (v_rivals ->> v_header) THEN
            RAISE invalid_parameter_value USING
                MESSAGE = format('column "%s" cannot be header "%s", which outbox_attach sets itself', v_column, v_header),
                HINT = format('In p_header_columns, give it another name: %L.', format('%s:row_%s', v_column, v_header));
        END IF;
        v_found := v_found || jsonb_build_object('column', v_column, 'header', v_header);
    END LOOP;
    PERFORM tide._check_range('the length of p_header_columns', jsonb_array_length(v_found), 0, 120);
    RETURN v_found;
END $$;

CREATE OR REPLACE FUNCTION tide._published_columns(p_settings jsonb) RETURNS SETOF text
LANGUAGE sql IMMUTABLE ROWS 5 SET search_path = pg_catalog, pg_temp AS $$
    SELECT value FROM jsonb_each_text(p_settings) WHERE key IN ('id', 'key', 'type', 'aggregate_type', 'payload')
    UNION SELECT unnest(tide._id_columns(p_settings)) WHERE p_settings -> 'id' IS NOT NULL
    UNION SELECT jsonb_array_elements(p_settings -> 'headers') ->> 'column'
$$;
