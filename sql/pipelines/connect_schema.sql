-- The schema that Debezium gives a column, for the format `debezium`.

-- Debezium takes a constant default as it is, and a function's as the type's zero.
CREATE OR REPLACE FUNCTION tide._connect_default(p_expression text, p_type text, p_name text) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_constant text := coalesce(replace(substring(p_expression FROM '^''(.*)''::[^'']+$'), '''''', ''''),
                                substring(p_expression FROM '^([0-9]+|true|false)$'));
BEGIN
    RETURN CASE WHEN p_expression IS NULL OR p_expression ~ '^NULL::' OR p_type = 'bytes' THEN NULL
                WHEN p_name = 'time.ZonedTimestamp' THEN '"1970-01-01T00:00:00.000000Z"'
                WHEN p_name ~ '^time' THEN '0'
                WHEN p_type = 'boolean' THEN coalesce(v_constant, 'false')::jsonb
                WHEN p_type <> 'string' THEN coalesce(v_constant, '0')::jsonb
                ELSE to_jsonb(coalesce(v_constant, CASE p_name WHEN 'data.Uuid' THEN '00000000-0000-0000-0000-000000000000'
                                                               WHEN 'data.Json' THEN '{}' ELSE '' END)) END;
END $$;

CREATE OR REPLACE FUNCTION tide.connect_schema(p_table regclass, p_column text) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v record;
    v_form text[];
BEGIN
    SELECT a.attnotnull OR t.typnotnull AS is_required, base.oid::regtype AS type, base.typtype,
           greatest(a.atttypmod, t.typtypmod) AS modifier, pg_get_expr(d.adbin, d.adrelid) AS default_expression
    INTO v
    FROM pg_attribute a JOIN pg_type t ON t.oid = a.atttypid JOIN pg_type base ON base.oid = coalesce(nullif(t.typbasetype, 0), t.oid)
    LEFT JOIN pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    WHERE a.attrelid = p_table AND a.attname::text = p_column AND a.attnum > 0 AND NOT a.attisdropped;
    IF NOT FOUND THEN
        RAISE undefined_column USING
            MESSAGE = format('table %s has no column "%s"', coalesce(p_table::text, 'NULL'), p_column),
            HINT = 'Pass a table, and a column''s name as pg_attribute has it.';
    END IF;
    v_form := string_to_array(CASE
        WHEN v.typtype = 'e' THEN 'string data.Enum'
        WHEN v.type::text = 'timestamp without time zone' AND v.modifier BETWEEN 0 AND 3 THEN 'int64 time.Timestamp'
        ELSE '{"text": "string", "character varying": "string", "character": "string", "uuid": "string data.Uuid",
               "json": "string data.Json", "jsonb": "string data.Json", "xml": "string data.Xml", "bytea": "bytes",
               "smallint": "int16", "integer": "int32", "bigint": "int64", "boolean": "boolean", "date": "int32 time.Date",
               "timestamp without time zone": "int64 time.MicroTimestamp",
               "timestamp with time zone": "string time.ZonedTimestamp"}'::jsonb ->> v.type::text END, ' ');
    IF v_form IS NULL THEN
        RAISE WARNING USING
            MESSAGE = format('column "%s" of table %s goes out as a string, which may not be how Debezium sends the type %s',
                             p_column, p_table, v.type),
            HINT = 'Compare a record from each before consumers depend on it.';
        v_form := '{string}';
    END IF;
    RETURN jsonb_strip_nulls(jsonb_build_object(
        'type', v_form[1], 'optional', NOT v.is_required, 'name', 'io.debezium.' || v_form[2],
        'version', CASE WHEN v_form[2] IS NOT NULL THEN 1 END,
        'parameters', (SELECT jsonb_build_object('allowed', string_agg(enumlabel, ',' ORDER BY enumsortorder))
                       FROM pg_enum WHERE enumtypid = v.type HAVING count(*) > 0),
        'default', tide._connect_default(v.default_expression, v_form[1], v_form[2])));
END $$;
