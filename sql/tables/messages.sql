-- The message that a row of an attached table becomes.

-- Any value as jsonb, the same in every session. to_jsonb() would call a cast that the owner of a type has
-- defined, so such types go by their text. coalesce() reduces a domain to its base type.
CREATE OR REPLACE FUNCTION tide._row_value(p_value anyelement) RETURNS jsonb
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp SET TimeZone = 'UTC' SET DateStyle = 'ISO'
SET IntervalStyle = 'postgres' SET extra_float_digits = 3 SET bytea_output = 'hex' AS $$
BEGIN
    IF pg_typeof(coalesce(p_value, NULL))::oid < 16384 AND pg_typeof(p_value) <> 'record'::regtype THEN
        RETURN to_jsonb(coalesce(p_value, NULL));
    END IF;
    RETURN to_jsonb(format('%s', p_value));
END $$;

-- NULL for text that jsonb does not take.
CREATE OR REPLACE FUNCTION tide._parsed(p_text text) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN p_text::pg_catalog.jsonb;
EXCEPTION WHEN data_exception OR program_limit_exceeded OR feature_not_supported THEN
    RETURN NULL;
END $$;

-- The headers in a column that holds a JSON object. Anything else becomes one header, so that it is not lost.
CREATE OR REPLACE FUNCTION tide._spread_headers(p_column text, p_text text) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_value jsonb := coalesce(tide._parsed(p_text), to_jsonb(nullif(p_text, '')), 'null');
BEGIN
    RETURN CASE jsonb_typeof(v_value) WHEN 'object' THEN v_value WHEN 'null' THEN '{}' ELSE jsonb_build_object(p_column, p_text) END;
END $$;

-- From a bare traceparent, a JSON object, or Java properties, which is what Debezium's tracingspancontext holds.
CREATE OR REPLACE FUNCTION tide._trace_headers(p_text text) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN jsonb_strip_nulls(jsonb_build_object(
        'traceparent', substring(p_text FROM '[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}'),
        'tracestate', coalesce(substring(p_text FROM '"tracestate" *: *"([^"]+)"'),
                               replace(substring(p_text FROM E'tracestate *= *([^\r\n]+)'), chr(92), ''))));
END $$;

-- A message from a payload column's value. Where payload is NULL it is body, or else a tombstone. p_content is:
--   usual     JSON and text as jsonb, bytea and xml as bytes
--   verbatim  the column's own bytes
--   cap       CAP's envelope, which holds the headers too
--   value     whatever it is as JSON, as release 0.1.0 did
-- Its callers pin the search path. A statement is planned only once it is reached, so each cast is of a built-in type.
CREATE OR REPLACE FUNCTION tide._row_content(
    p_value anyelement, p_content text, p_headers jsonb, OUT payload jsonb, OUT body bytea, OUT headers jsonb
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    v_type pg_catalog.regtype := pg_typeof(coalesce(p_value, NULL));
    v_text pg_catalog.text;
    v_content_type pg_catalog.text;
BEGIN
    headers := p_headers;
    IF num_nulls(p_value) = 1 THEN
        payload := CASE WHEN p_content <> 'verbatim' THEN 'null'::jsonb END;
        RETURN;
    ELSIF v_type = 'jsonb'::regtype OR p_content = 'value' THEN
        payload := tide._row_value(p_value);
        IF v_type NOT IN ('json'::regtype, 'jsonb'::regtype) AND jsonb_typeof(payload) = 'string' THEN
            payload := coalesce(tide._parsed(payload #>> '{}'), payload);
        END IF;
    ELSIF v_type = 'bytea'::regtype THEN
        body := p_value::text::bytea;
    ELSE
        IF v_type = ANY ('{text,varchar,json,xml}'::regtype[]) THEN
            v_text := p_value::text;
        ELSE
            v_text := tide._row_value(p_value) #>> '{}';
        END IF;
        IF p_content <> 'verbatim' AND v_type <> 'xml'::regtype THEN
            -- Text that is no JSON goes out as a string, unless the row says what it is.
            payload := coalesce(tide._parsed(v_text),
                                CASE WHEN v_type <> 'json'::regtype AND p_headers ->> 'content-type' IS NULL THEN to_jsonb(v_text) END);
        END IF;
        body := CASE WHEN payload IS NULL THEN convert_to(v_text, 'UTF8') END;
    END IF;

    IF p_content = 'cap' AND jsonb_typeof(coalesce(payload -> 'Headers', payload -> 'headers')) = 'object' THEN
        headers := coalesce(payload -> 'Headers', payload -> 'headers');
        headers := jsonb_strip_nulls(headers || jsonb_build_object('aggregate_id', headers -> 'cap-kafka-key')) || p_headers;
        payload := coalesce(payload -> 'Value', payload -> 'value', 'null');
    ELSIF payload IS NULL THEN
        -- A short Avro or Protobuf message can look like a JSON number or string.
        SELECT CASE WHEN v_type = 'json'::regtype THEN 'application/json' WHEN v_type = 'xml'::regtype THEN 'application/xml'
                    WHEN substr(btrim(body, decode('20090a0d', 'hex')), 1, 1) IN ('{', '[') AND tide._body_is_json(body) THEN 'application/json'
                    WHEN v_text IS NOT NULL THEN 'text/plain; charset=utf-8' END
        INTO v_content_type WHERE NOT EXISTS (SELECT FROM jsonb_object_keys(p_headers) name WHERE lower(name) = 'content-type');
        headers := headers || jsonb_strip_nulls(jsonb_build_object('content-type', v_content_type));
    END IF;
END $$;

-- An expression for a column of the row `new` as text. p_plain lists those whose type is known to print the same in every session.
CREATE OR REPLACE FUNCTION tide._text_expression(p_column text, p_plain text[]) RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN p_column = ANY (p_plain) THEN 'new.' || quote_ident(p_column) || '::text'
            ELSE '(tide._row_value(new.' || quote_ident(p_column) || ') #>> ''{}'')' END;

-- An expression for the headers of the row `new`. Of two with one name, the later wins.
CREATE OR REPLACE FUNCTION tide._headers_expression(p_outbox text, p_settings jsonb, p_plain text[] DEFAULT '{}') RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT concat_ws(' || ', (
        SELECT string_agg(CASE header
            WHEN '*' THEN format('(tide._spread_headers(%L, %s) - %L::text[])', name, value,
                                 CASE WHEN p_settings -> 'key' IS NULL THEN '{event_source}' ELSE '{event_source,key}' END)
            WHEN 'traceparent' THEN format('tide._trace_headers(%s)', value)
            ELSE format('jsonb_strip_nulls(jsonb_build_object(%L, %s))', header, value) END, ' || ' ORDER BY header <> '*', n)
        FROM jsonb_array_elements(p_settings -> 'headers') WITH ORDINALITY AS e(h, n),
             LATERAL (SELECT h ->> 'column', h ->> 'header', tide._text_expression(h ->> 'column', p_plain)) c(name, header, value)), (
        SELECT format('jsonb_strip_nulls(jsonb_build_object(%s, ''event_source'', CASE WHEN num_nulls(new.%I) = 0 THEN %L END))',
                      string_agg(format('%L, %s', header, tide._text_expression(p_settings ->> role, p_plain)), ', ' ORDER BY header),
                      p_settings ->> 'id', p_outbox)
        FROM unnest('{id,key,type,aggregate_type}'::text[], '{event_id,aggregate_id,event_type,aggregatetype}'::text[]) AS own(role, header)
        WHERE p_settings -> role IS NOT NULL))
$$;

-- An expression for the row `new` as a record of _row_content.
CREATE OR REPLACE FUNCTION tide._message_expression(p_outbox text, p_settings jsonb, p_plain text[] DEFAULT '{}') RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('tide._row_content(new.%I, %L, %s)', p_settings ->> 'payload', p_settings ->> 'content',
                  tide._headers_expression(p_outbox, p_settings, p_plain))
$$;
