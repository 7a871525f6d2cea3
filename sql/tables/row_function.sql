-- Each attached table's own trigger function, tide._publish_row_N, which is written for its columns so that
-- an insert plans nothing.

-- What outbox_publish does, for a caller whose right is settled and who has pinned the search path. Anything
-- unusual is left to the general functions.
CREATE OR REPLACE FUNCTION tide._publish_one(p_outbox integer, p_payload jsonb, p_body bytea, p_headers jsonb) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
    v_headers pg_catalog.bytea := convert_to(p_headers::text, 'UTF8');
    v_payload pg_catalog.bytea := convert_to(p_payload::text, 'UTF8');
    v_threshold integer;
    v_inner_pad pg_catalog.bytea;
    v_outer_pad pg_catalog.bytea;
    v_xid pg_catalog.xid8;
    v_id bigint;
    v_created_at pg_catalog.timestamptz;
    v_frame pg_catalog.bytea;
BEGIN
    SELECT o.inline_threshold, k.inner_pad, k.outer_pad INTO v_threshold, v_inner_pad, v_outer_pad
    FROM tide.outboxes o, tide.signing_key k WHERE o.id = p_outbox AND o.enabled;
    IF (FOUND AND length(v_headers) <= 1024 AND length(v_payload) <= 16000000 AND p_headers ->> 'event_id' <> '') IS NOT TRUE THEN
        RETURN CASE WHEN p_payload IS NULL THEN tide._publish_body(p_outbox, p_body, p_headers)
                    ELSE (tide._publish(p_outbox, ARRAY[p_payload], ARRAY[p_headers]))[1] END;
    ELSIF v_threshold IS NOT NULL THEN
        IF NOT tide._takes_room(p_outbox, v_threshold) THEN
            PERFORM tide._wait_for_room(p_outbox, v_threshold);
        END IF;
    END IF;

    v_xid := pg_current_xact_id();
    IF NOT tide._ids_are_at_home() THEN
        PERFORM tide._leave_used_ids(false);
    END IF;
    v_id := nextval('tide.message_ids');
    v_created_at := clock_timestamp();
    INSERT INTO tide.messages (id, created_at, outbox_id, size, headers, payload)
    VALUES (v_id, v_created_at, p_outbox, length(v_headers) + length(v_payload), p_headers, p_payload);
    v_frame := tide._frame(p_outbox, v_id, v_xid, v_created_at, v_headers, v_payload);
    RETURN CASE WHEN pg_logical_emit_message(true, 'pg_tide', tide._signed(v_frame, v_inner_pad, v_outer_pad)) IS NOT NULL THEN v_id END;
END $$;

-- The quick way casts columns, and so first checks that their types are still the same. After ALTER TABLE that
-- fails, or the session's plan does. The row is then read by a statement that takes any type.
CREATE OR REPLACE FUNCTION tide._row_function_source(p_feed tide.feeds, p_table regclass) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
DECLARE
    v_outbox text := (SELECT name FROM tide.outboxes WHERE id = p_feed.outbox_id);
    v jsonb := p_feed.settings;
    v_is_partitioned boolean := (SELECT relkind = 'p' FROM pg_class WHERE oid = p_table);
    v_mark text := tide._mark_expression(p_table, v);
    v_plain text[];
    v_types_hold text;
    v_is_jsonb boolean;
BEGIN
    SELECT array_agg(attname::text) FILTER (WHERE atttypid <> 'jsonb'::regtype), bool_or(atttypid = 'jsonb'::regtype),
           string_agg(format('pg_typeof(new.%I) = %L::regtype', attname, atttypid::regtype), ' AND ' ORDER BY attname)
    INTO v_plain, v_is_jsonb, v_types_hold FROM pg_attribute
    WHERE attrelid = p_table AND attname::text IN (SELECT tide._published_columns(v))
      AND CASE WHEN attname::text = v ->> 'payload' THEN atttypid = 'jsonb'::regtype AND v ->> 'content' <> 'cap'
                    -- A row with a content type goes out as bytes.
                    AND NOT EXISTS (SELECT FROM jsonb_array_elements(v -> 'headers') h WHERE lower(h ->> 'header') IN ('*', 'content-type'))
               ELSE atttypid = ANY ('{text,varchar,uuid,int2,int4,int8}'::regtype[]) END;
    RETURN format($source$
DECLARE
    v_message record;
    v_payload jsonb;
    v_body bytea;
    v_headers jsonb;
    v_mark text;
    v_id bigint;
BEGIN
    IF has_function_privilege('public', 'tide._publish_row_%1$s()'::regprocedure, 'EXECUTE') THEN
        PERFORM tide._refuse_public(pg_get_userbyid(relowner)) FROM pg_class WHERE oid = TG_RELID;
    END IF;%2$s
    BEGIN
        IF %3$s THEN
            %4$s
        END IF;
    EXCEPTION WHEN undefined_column OR datatype_mismatch THEN
        NULL;
    END;
    IF v_headers IS NULL THEN
        BEGIN
            EXECUTE %5$L INTO v_payload, v_body, v_headers USING new;
        EXCEPTION WHEN undefined_column THEN
            RAISE undefined_column USING
                MESSAGE = format('table %%s cannot feed outbox "%%s": %%s', TG_RELID::regclass, %6$L, SQLERRM),
                HINT = 'After renaming or dropping a column, call tide.outbox_attach again.';
        END;
    END IF;
    v_id := tide._publish_one(%1$s, v_payload, v_body, v_headers);
    RETURN NULL;
END $source$,
        p_feed.outbox_id,
        CASE WHEN v_is_partitioned THEN format($source$
    IF TG_OP = 'DELETE' THEN
        PERFORM tide._note_delete(%1$s, TG_RELID, old.ctid);
        RETURN old;
    ELSIF TG_OP = 'UPDATE' OR current_setting('tide.moves_%1$s', true) = 'on' THEN
        BEGIN
            v_mark := %2$s;
        EXCEPTION WHEN undefined_column THEN
            NULL;
        WHEN datatype_mismatch THEN
            EXECUTE %3$L INTO v_mark USING new;
        END;
        IF TG_OP = 'UPDATE' THEN
            PERFORM tide._note_update(%1$s, TG_RELID, old.ctid, CASE WHEN old *<> new THEN v_mark END);
            RETURN new;
        ELSIF tide._has_moved(%1$s, v_mark) THEN
            RETURN NULL;
        END IF;
    END IF;$source$, p_feed.outbox_id, v_mark, format('SELECT %s FROM (SELECT ($1).*) new', v_mark)) END,
        coalesce(v_types_hold, 'true'),
        CASE WHEN v_is_jsonb
             THEN format('v_payload := coalesce(new.%I, %L); v_headers := %s;', v ->> 'payload',
                         CASE WHEN v ->> 'content' <> 'verbatim' THEN 'null' END, tide._headers_expression(v_outbox, v, v_plain))
             ELSE format('v_message := %s; v_payload := v_message.payload; v_body := v_message.body; v_headers := v_message.headers;',
                         tide._message_expression(v_outbox, v, v_plain)) END,
        format('SELECT m.* FROM (SELECT ($1).*) new, %s m', tide._message_expression(v_outbox, v)),
        v_outbox);
END $$;

-- Writes the function unless it is just so. Making a partition copies the triggers, which takes EXECUTE on their
-- functions. That gives the table's owner nothing but another way to publish to this outbox.
CREATE OR REPLACE FUNCTION tide._write_row_function(p_feed tide.feeds, p_table regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_function text := format('tide._publish_row_%s()', p_feed.outbox_id);
    v_source text := tide._row_function_source(p_feed, p_table);
    v_owners oid[] := ARRAY(SELECT DISTINCT relowner FROM tide._table_tree(p_table)
                            WHERE (oid = p_table OR relkind = 'p') AND pg_get_userbyid(relowner) <> current_user ORDER BY 1);
    v_stampers oid[] := ARRAY(SELECT owner FROM unnest(v_owners) owner WHERE p_feed.settings #> '{given,p_stamp_dispatched}' IS NOT NULL
                                                                      AND NOT has_function_privilege(owner, 'tide._stamp_row()', 'EXECUTE'));
    v_statement text;
BEGIN
    IF v_stampers = '{}' AND EXISTS (
        SELECT FROM pg_proc WHERE oid = to_regprocedure(v_function) AND prosrc = v_source AND prosecdef AND proacl IS NOT NULL
          AND proconfig = ARRAY['search_path=pg_catalog, pg_temp']
          AND v_owners = ARRAY(SELECT grantee FROM aclexplode(proacl) WHERE grantee <> proowner ORDER BY 1))
    THEN
        RETURN;
    END IF;
    PERFORM tide._lock_privileges();
    -- An attach may have committed other settings meanwhile.
    PERFORM FROM tide.feeds WHERE id = p_feed.id AND settings = p_feed.settings FOR SHARE;
    IF NOT FOUND THEN
        RETURN;
    END IF;
    EXECUTE format('CREATE OR REPLACE FUNCTION %s RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS %L',
                   v_function, v_source);
    PERFORM tide._take_back('FUNCTION ' || v_function, proowner, coalesce(proacl, acldefault('f', proowner)))
    FROM pg_proc WHERE oid = v_function::regprocedure;
    FOR v_statement IN SELECT format('GRANT EXECUTE ON FUNCTION %s TO %s', v_function, unnest(v_owners)::regrole)
                       UNION ALL SELECT format('GRANT EXECUTE ON FUNCTION tide._stamp_row() TO %s', unnest(v_stampers)::regrole) LOOP
        EXECUTE v_statement;
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION tide._drop_unused_row_functions() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_function regprocedure;
BEGIN
    FOR v_function IN
        SELECT p.oid FROM pg_proc p
        WHERE proname ~ '^_publish_row_[0-9]+$' AND pronamespace = 'tide'::regnamespace
          AND NOT EXISTS (SELECT FROM tide.feeds WHERE kind = 'rows' AND '_publish_row_' || outbox_id = proname)
          AND NOT EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid = p.oid)
    LOOP
        EXECUTE format('DROP FUNCTION %s', v_function);
    END LOOP;
END $$;
