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

-- Also for JSON that jsonb does not take, as with an escaped NUL.
CREATE OR REPLACE FUNCTION tide._is_json(p_text text) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    RETURN p_text::pg_catalog.json IS NOT NULL;
EXCEPTION WHEN data_exception OR program_limit_exceeded OR feature_not_supported THEN
    RETURN false;
END $$;

-- The JSON in a bytea, or the pairs of an hstore, from their text. NULL for other text.
CREATE OR REPLACE FUNCTION tide._encoded_headers(p_text text) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_pair text := replace('"(([^"@@]|@@.)*)"=>(NULL|"(([^"@@]|@@.)*)")', '@', chr(92));
    v_escape text := repeat(chr(92), 2) || '(.)';
BEGIN
    IF starts_with(p_text, chr(92) || 'x') AND substr(p_text, 3) ~ '^([0-9a-f]{2})+$' THEN
        RETURN CASE WHEN tide._body_is_json(p_text::bytea) THEN convert_from(p_text::bytea, 'UTF8')::jsonb END;
    END IF;
    RETURN (SELECT jsonb_strip_nulls(jsonb_object_agg(regexp_replace(pair[1], v_escape, chr(92) || '1', 'g'),
                                                      regexp_replace(pair[4], v_escape, chr(92) || '1', 'g')))
            FROM regexp_matches(p_text, v_pair, 'g') pair WHERE regexp_replace(p_text, v_pair || '(, |$)', '', 'g') = '');
END $$;

-- The headers in a column that holds an object. Anything else becomes one header, so that it is not lost.
CREATE OR REPLACE FUNCTION tide._spread_headers(p_column text, p_text text) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_value jsonb := coalesce(tide._parsed(p_text), tide._encoded_headers(p_text), to_jsonb(nullif(p_text, '')), 'null');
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

-- The headers and the payload in CAP's envelope, or NULLs if it is none. No operator reads JSON with an escaped NUL,
-- so a stand-in takes its place meanwhile, and such a payload comes as body.
CREATE OR REPLACE FUNCTION tide._open_cap_envelope(p_text text, OUT payload jsonb, OUT body bytea, OUT headers jsonb)
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_nul text := chr(92) || 'u0000';
    v_stand_in text := chr(92) || 'u0020(NUL)';
    v_text text := replace(replace(p_text, repeat(chr(92), 2), chr(92) || 'u005c'), v_nul, v_stand_in);
    v_envelope jsonb := tide._parsed(v_text);
    v_headers jsonb := coalesce(v_envelope -> 'Headers', v_envelope -> 'headers');
BEGIN
    IF jsonb_typeof(v_headers) = 'object' THEN
        headers := jsonb_strip_nulls(v_headers || jsonb_build_object('aggregate_id', v_headers -> 'cap-kafka-key'));
        v_text := replace(coalesce(v_text::json -> 'Value', v_text::json -> 'value', 'null')::text, v_stand_in, v_nul);
        payload := tide._parsed(v_text);
        body := CASE WHEN payload IS NULL THEN convert_to(v_text, 'UTF8') END;
    END IF;
END $$;

-- A message from a payload column's value. Where payload is NULL it is body, or else a tombstone. p_content is:
--   usual     JSON and text as jsonb; bytea, xml and whatever has a content type as bytes
--   verbatim  the column's own bytes
--   cap       CAP's envelope, which holds the headers too
--   value     whatever it is as JSON, as release 0.1.0 did
-- Its callers pin the search path. A statement is planned only once it is reached, so each cast is of a built-in type.
CREATE OR REPLACE FUNCTION tide._row_content(
    p_value anyelement, p_content text, p_headers jsonb, OUT payload jsonb, OUT body bytea, OUT headers jsonb
) LANGUAGE plpgsql STABLE AS $$
DECLARE
    v_type pg_catalog.regtype := pg_typeof(coalesce(p_value, NULL));
    v_stated pg_catalog.text := (SELECT min(value) FROM jsonb_each_text(p_headers) WHERE lower(key) = 'content-type' AND value <> '');
    v_text pg_catalog.text;
    v_is_json boolean := v_type IN ('json'::regtype, 'jsonb'::regtype);
    v_opened record;
BEGIN
    headers := p_headers;
    IF num_nulls(p_value) = 1 THEN
        payload := CASE WHEN p_content <> 'verbatim' THEN 'null'::jsonb END;
        RETURN;
    ELSIF p_content = 'value' OR (v_type = 'jsonb'::regtype AND p_content <> 'cap' AND coalesce(v_stated, 'application/json') = 'application/json') THEN
        payload := tide._row_value(p_value);
        IF NOT v_is_json AND jsonb_typeof(payload) = 'string' THEN
            payload := coalesce(tide._parsed(payload #>> '{}'), payload);
        END IF;
        RETURN;
    ELSIF v_type = 'oid'::regtype THEN
        RAISE datatype_mismatch USING
            MESSAGE = 'the attached table''s payload column has become an oid, which cannot be a payload',
            HINT = 'It only points to a large object. Keep the content itself in a text or bytea column.';
    ELSIF v_type = 'bytea'::regtype THEN
        body := p_value::text::bytea;
    ELSE
        IF v_type = ANY ('{text,varchar,json,jsonb,xml}'::regtype[]) THEN
            v_text := p_value::text;
        ELSE
            v_text := tide._row_value(p_value) #>> '{}';
        END IF;
        IF p_content = 'cap' THEN
            v_opened := tide._open_cap_envelope(v_text);
            payload := v_opened.payload;
            body := v_opened.body;
            headers := coalesce(v_opened.headers, '{}') || p_headers;
            v_is_json := v_is_json OR body IS NOT NULL;
        END IF;
        IF num_nulls(payload, body) = 2 AND p_content <> 'verbatim' AND v_type <> 'xml'::regtype AND v_stated IS NULL THEN
            payload := tide._parsed(v_text);
            IF payload IS NULL THEN
                v_is_json := tide._is_json(v_text);
                payload := CASE WHEN NOT v_is_json THEN to_jsonb(v_text) END;
            END IF;
        END IF;
        body := CASE WHEN payload IS NULL THEN coalesce(body, convert_to(v_text, 'UTF8')) END;
    END IF;

    IF payload IS NULL AND v_stated IS NULL THEN
        -- A short Avro or Protobuf message can look like a JSON number or string.
        headers := headers || jsonb_strip_nulls(jsonb_build_object('content-type', CASE
            WHEN v_is_json THEN 'application/json' WHEN v_type = 'xml'::regtype THEN 'application/xml'
            WHEN substr(btrim(body, decode('20090a0d', 'hex')), 1, 1) IN ('{', '[') AND tide._body_is_json(body) THEN 'application/json'
            WHEN v_text IS NOT NULL THEN 'text/plain; charset=utf-8' END));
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
                                 -- The relay would prefer these to the headers that the columns give.
                                 ARRAY(SELECT role FROM unnest('{key,aggregate_type}'::text[]) role WHERE p_settings -> role IS NOT NULL)
                                 || '{event_source}'::text[])
            WHEN 'traceparent' THEN format('tide._trace_headers(%s)', value)
            ELSE format('jsonb_strip_nulls(jsonb_build_object(%L, %s))', header, value) END, ' || ' ORDER BY header <> '*', n)
        FROM jsonb_array_elements(p_settings -> 'headers') WITH ORDINALITY AS e(h, n),
             LATERAL (SELECT h ->> 'column', h ->> 'header', tide._text_expression(h ->> 'column', p_plain)) c(name, header, value)), (
        SELECT format('jsonb_strip_nulls(jsonb_build_object(%s, ''event_source'', CASE WHEN num_nulls(new.%I) = 0 THEN %L END))',
                      string_agg(format('%L, %s', header, CASE role WHEN 'id' THEN tide._id_expression(p_settings, p_plain)
                          ELSE tide._text_expression(p_settings ->> role, p_plain) END), ', ' ORDER BY header),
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
