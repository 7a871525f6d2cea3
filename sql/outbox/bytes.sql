-- Messages whose body is bytes, or that have none: tombstones.

-- The messages with their content. `kind` is 'json', 'bytes' or 'tombstone', and `body` is NULL unless
-- it is 'bytes'. `payload` is what a reader sees that takes only JSON.
--
-- Only a payload that is JSON's null costs a look-up, and the test of its size spares fetching a large
-- one. It calls none of our functions, which a role that reads a view built on it would need rights on.
CREATE OR REPLACE VIEW tide.contents AS
SELECT m.id, m.created_at, m.outbox_id, m.size, m.headers,
       CASE WHEN pg_column_size(m.payload) > 16 OR m.payload <> 'null' THEN m.payload
            WHEN (SELECT true FROM tide.message_bodies b WHERE b.outbox_id = m.outbox_id AND b.id = m.id)
            THEN (SELECT CASE WHEN b.is_json THEN convert_from(b.body, 'UTF8')::jsonb
                              WHEN b.body IS NOT NULL
                              THEN jsonb_build_object('pg_tide_base64', replace(encode(b.body, 'base64'), chr(10), '')) END
                  FROM tide.message_bodies b WHERE b.outbox_id = m.outbox_id AND b.id = m.id)
            ELSE m.payload END AS payload,
       CASE WHEN pg_column_size(m.payload) > 16 OR m.payload <> 'null' THEN 'json'
            ELSE coalesce((SELECT CASE WHEN b.body IS NULL THEN 'tombstone' ELSE 'bytes' END
                           FROM tide.message_bodies b WHERE b.outbox_id = m.outbox_id AND b.id = m.id), 'json') END AS kind,
       CASE WHEN pg_column_size(m.payload) <= 16 AND m.payload = 'null'
            THEN (SELECT b.body FROM tide.message_bodies b WHERE b.outbox_id = m.outbox_id AND b.id = m.id) END AS body
FROM tide.messages m;

-- A frame of version 2, before its signature. p_writer is the (sub)transaction that wrote the row.
CREATE OR REPLACE FUNCTION tide._body_frame(
    p_outbox integer, p_id bigint, p_xid xid8, p_created_at timestamptz, p_writer xid, p_headers bytea, p_body bytea
) RETURNS bytea LANGUAGE sql IMMUTABLE
RETURN '\x02'::bytea || int4send(p_outbox) || int8send(p_id) || xid8send(p_xid) || timestamptz_send(p_created_at)
    || CASE WHEN p_body IS NULL THEN '\x02'::bytea ELSE '\x01'::bytea END || xidsend(p_writer)
    || CASE WHEN length(p_headers) + coalesce(length(p_body), 0) <= 65536
            THEN int4send(length(p_headers)) || p_headers || coalesce(p_body, ''::bytea)
            ELSE '\xffffffff'::bytea END;

-- Whether it is JSON in UTF-8 that this database's jsonb can hold.
CREATE OR REPLACE FUNCTION tide._body_is_json(p_body bytea) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN convert_from(p_body, 'UTF8')::jsonb IS NOT NULL;
EXCEPTION WHEN data_exception OR program_limit_exceeded OR feature_not_supported THEN
    RETURN false;
END $$;

-- src/format/body.rs decides the same for the relay.
CREATE OR REPLACE FUNCTION tide._declares_json(p_headers jsonb) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM jsonb_each_text(p_headers) h
                   WHERE lower(h.key COLLATE "C") = 'content-type' AND h.value COLLATE "C" ~* '^[^;]*[/+]json *(;|$)');
END $$;

-- The counterpart of _publish for one body. NULL is a tombstone.
CREATE OR REPLACE FUNCTION tide._publish_body(
    p_outbox integer, p_body bytea, p_headers jsonb, p_id bigint DEFAULT NULL, p_created_at timestamptz DEFAULT NULL
) RETURNS bigint LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v record;
    v_headers jsonb := coalesce(p_headers, '{}');
    v_headers_text bytea;
    v_size bigint;
    v_xid xid8;
    v_id bigint;
    v_created_at timestamptz;
    v_writer xid;
    v_is_json boolean;
BEGIN
    SELECT o.name, o.enabled, o.inline_threshold, o.has_row_ids, k.inner_pad, k.outer_pad INTO v
    FROM tide.outboxes o, tide.signing_key k WHERE o.id = p_outbox;
    IF v.enabled IS NOT TRUE THEN
        PERFORM tide._refuse_publish(v.name);
    ELSIF v.inline_threshold IS NOT NULL AND NOT tide._takes_room(p_outbox, v.inline_threshold) THEN
        PERFORM tide._wait_for_room(p_outbox, v.inline_threshold);
    END IF;

    v_xid := pg_current_xact_id();
    IF NOT tide._ids_are_at_home() THEN
        PERFORM tide._leave_used_ids(false);
    END IF;
    v_id := coalesce(p_id, nextval('tide.message_ids'));
    v_created_at := least(p_created_at, clock_timestamp());
    IF v.has_row_ids AND jsonb_typeof(v_headers) = 'object' AND nullif(v_headers ->> 'event_id', '') IS NULL THEN
        v_headers := v_headers || jsonb_build_object('event_id', concat_ws(':', v.name, 'message', v_id));
    END IF;
    v_headers_text := convert_to(v_headers::text, 'UTF8');
    v_size := length(v_headers_text) + coalesce(length(p_body), 0);
    IF v_size > 16777216 OR get_byte(v_headers_text, 0) <> 123 OR length(v_headers_text) > 1024 THEN
        PERFORM tide._check_message(v.name, 'null', v_headers, v_size);
    END IF;
    v_is_json := CASE WHEN tide._declares_json(v_headers) THEN tide._body_is_json(p_body) ELSE false END;

    INSERT INTO tide.message_bodies (id, outbox_id, is_json, body) VALUES (v_id, p_outbox, v_is_json, p_body);
    INSERT INTO tide.messages (id, created_at, outbox_id, size, headers, payload)
    VALUES (v_id, v_created_at, p_outbox, v_size, v_headers, 'null') RETURNING xmin INTO v_writer;
    PERFORM pg_logical_emit_message(true, 'pg_tide', tide._signed(frame, v.inner_pad, v.outer_pad))
    FROM (SELECT tide._body_frame(p_outbox, v_id, v_xid, v_created_at, v_writer, v_headers_text, p_body) AS frame OFFSET 0) framed;
    RETURN v_id;
END $$;

CREATE OR REPLACE FUNCTION tide.outbox_publish_bytes(p_name text, p_body bytea, p_headers jsonb DEFAULT '{}')
RETURNS bigint LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN tide._publish_body(tide._outbox_to_publish(p_name), p_body, p_headers);
END $$;
