-- Settling what an attachment publishes, and telling the caller.

-- The columns of a role that the caller has left open, now and before. Consumers rely on them, so no other column
-- takes their place just because it has a usual name. Only another spelling does, or a name that release 0.1.0 knew.
CREATE OR REPLACE FUNCTION tide._kept_columns(p_table regclass, p_role text, p_before jsonb) RETURNS text[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_before text[] := array_remove(CASE p_role WHEN 'id' THEN tide._id_columns(p_before) ELSE ARRAY[p_before ->> p_role] END, NULL);
    v_gone text := (SELECT min(was) FROM unnest(v_before) was WHERE was NOT IN (SELECT name FROM tide._columns(p_table)));
    v_heir text;
BEGIN
    IF v_gone IS NULL AND (v_before <> '{}' OR p_before -> 'is_old' IS NULL) THEN
        RETURN v_before;
    END IF;
    v_heir := coalesce((SELECT min(name) FROM tide._columns(p_table) WHERE plain_name = tide._plain_name(v_gone) HAVING count(*) = 1),
                       (SELECT name FROM tide._find_column(p_table, p_role, NULL, true, false) name
                        WHERE p_role <> 'id' OR (cardinality(v_before) = 1 AND tide._tells_rows_apart(p_table, ARRAY[name]))));
    IF v_heir IS NOT NULL THEN
        RETURN CASE WHEN v_gone IS NULL THEN ARRAY[v_heir] ELSE array_replace(v_before, v_gone, v_heir) END;
    ELSIF p_role IN ('id', 'payload') THEN
        RAISE undefined_column USING
            MESSAGE = format('table %s has no column "%s" any more, which was its %s', p_table, v_gone, p_role),
            HINT = format('Pass p_%s_column => the column that has taken its place.', p_role);
    ELSIF v_gone IS NOT NULL THEN
        RAISE WARNING USING
            MESSAGE = format('table %s has no column "%s" any more, so its messages have no %s', p_table, v_gone, replace(p_role, '_', ' ')),
            HINT = format('If it was renamed, pass p_%s_column => its new name.', p_role);
    END IF;
    RETURN '{}'::text[];
END $$;

-- A name such as "message" is as usual for an error's text as for the event.
CREATE OR REPLACE FUNCTION tide._check_found_payload(p_table regclass, p_settings jsonb, p_former text) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_rivals text := (SELECT string_agg(format('"%s"', name), ', ') FROM tide._columns(p_table)
                      WHERE name = p_former OR (base::text IN ('json', 'jsonb', 'bytea') AND name NOT IN (SELECT tide._published_columns(p_settings))
                                                AND plain_name !~ 'header|meta|properties|attributes|context|error'));
BEGIN
    IF tide._plain_name(p_settings ->> 'payload') IN ('body', 'content', 'data', 'message') AND v_rivals IS NOT NULL THEN
        RAISE ambiguous_column USING
            MESSAGE = format('the payload of table %s may be column "%s" or %s', p_table, p_settings ->> 'payload', v_rivals),
            HINT = 'Pass p_payload_column => the one that is meant.';
    END IF;
END $$;

-- An attachment's settings: a column for each role that has one, `id_columns` if the id has several, `headers`,
-- `content` (see _row_content), and in `given` the arguments that were passed, as text.
CREATE OR REPLACE FUNCTION tide._choose_settings(p_table regclass, p_given jsonb, p_before jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v jsonb := jsonb_strip_nulls(jsonb_build_object('given', p_given, 'is_old', p_before -> 'is_old'));
    v_is_old boolean := v -> 'is_old' IS NOT NULL;
    v_stamps boolean := coalesce(p_given -> 'p_stamp_dispatched', p_given -> 'p_stamp_delivered') IS NOT NULL;
    v_all text[] := ARRAY(SELECT name FROM tide._columns(p_table));
    -- The arguments of this call and of the last. NULL for a first attach, which has nothing to keep.
    v_ever_given jsonb := (p_before -> 'given') || p_given;
    v_role text;
    v_given text;
    v_is_kept boolean;
    v_names text[];
    v_header jsonb;
BEGIN
    FOREACH v_role IN ARRAY '{id,payload,key,type,aggregate_type,dispatched}'::text[] LOOP
        v_given := p_given ->> format('p_%s_column', v_role);
        v_is_kept := v_ever_given IS NOT NULL AND v_ever_given -> format('p_%s_column', v_role) IS NULL;
        -- The sent marker is in no message, so one may be found later.
        IF v_is_kept AND (v_role <> 'dispatched' OR p_before ->> v_role = ANY (v_all)) THEN
            v_names := tide._kept_columns(p_table, v_role, p_before);
        ELSIF v_role = 'id' AND v_given IS NULL AND NOT v_is_old THEN
            v_names := tide._find_id_columns(p_table);
        ELSE
            v_names := ARRAY[tide._find_column(p_table, v_role, v_given, v_is_old, v_role IN ('id', 'payload') OR (v_role = 'dispatched' AND v_stamps))];
        END IF;
        v := v || jsonb_strip_nulls(jsonb_build_object(v_role, v_names[1], 'id_columns', CASE WHEN cardinality(v_names) > 1 THEN v_names::text END));
    END LOOP;

    IF v_ever_given IS NULL OR v_ever_given -> 'p_header_columns' IS NOT NULL THEN
        v := v || jsonb_build_object('headers', tide._find_header_columns(p_table, (p_given ->> 'p_header_columns')::text[], v));
    ELSE
        v := v || '{"headers": []}'::jsonb;
        FOR v_header IN SELECT jsonb_array_elements(p_before -> 'headers') LOOP
            IF v_header ->> 'column' = ANY (v_all) THEN
                v := jsonb_set(v, '{headers}', (v -> 'headers') || v_header);
            ELSE
                RAISE WARNING USING
                    MESSAGE = format('table %s has no column "%s" any more, so its messages lose that header', p_table, v_header ->> 'column'),
                    HINT = 'If it was renamed, name it in p_header_columns.';
            END IF;
        END LOOP;
    END IF;
    IF p_given -> 'p_payload_column' IS NULL AND v -> 'payload' IS DISTINCT FROM p_before -> 'payload' THEN
        PERFORM tide._check_found_payload(p_table, v, p_before ->> 'payload');
    END IF;
    RETURN v || jsonb_build_object(
        'content', CASE WHEN p_given -> 'p_verbatim' IS NOT NULL THEN 'verbatim' WHEN v_is_old THEN 'value'
                        WHEN p_before ->> 'content' <> 'verbatim' THEN p_before ->> 'content'
                        WHEN tide._table_library(p_table) = 'CAP' THEN 'cap' ELSE 'usual' END);
END $$;

-- Refuses columns that would not go out as the application means them.
CREATE OR REPLACE FUNCTION tide._check_columns(p_table regclass, p_settings jsonb) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v record;
BEGIN
    FOR v IN SELECT c.* FROM tide._columns(p_table) c WHERE c.name IN (SELECT tide._published_columns(p_settings)) LOOP
        IF v.generated = 'v' THEN
            RAISE feature_not_supported USING
                MESSAGE = format('column "%s" of table %s is virtual, so a trigger cannot read it', v.name, p_table),
                HINT = 'Make it a STORED generated column, or name another.';
        ELSIF v.name = p_settings ->> 'payload' AND p_settings ->> 'content' <> 'value' AND v.base = 'oid'::regtype THEN
            RAISE datatype_mismatch USING
                MESSAGE = format('column "%s" of table %s is an oid, which cannot be a payload', v.name, p_table),
                HINT = 'It only points to a large object. Keep the content itself in a text or bytea column.';
        END IF;
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION tide._tell_settings(p_outbox text, p_table regclass, p_settings jsonb) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id text := array_to_string(tide._id_columns(p_settings), '" with "');
    v_delay text := (SELECT min(name) FROM tide._columns(p_table)
                     WHERE plain_name IN ('enqueuetime', 'availableat', 'scheduledat', 'notbefore', 'deliverat'));
BEGIN
    RAISE NOTICE 'table % feeds outbox "%": %', p_table, p_outbox, concat_ws(', ', (
        SELECT string_agg(format('%s "%s"', label, CASE role WHEN 'id' THEN v_id ELSE p_settings ->> role END), ', ' ORDER BY n)
        FROM unnest('{id,key,type,aggregate_type,payload,dispatched}'::text[],
                    '{id,key,type,aggregate type,payload,sent marker}'::text[]) WITH ORDINALITY AS u(role, label, n)
        WHERE p_settings -> role IS NOT NULL), (
        SELECT string_agg(format('%s from "%s"', CASE h ->> 'header' WHEN '*' THEN 'headers' ELSE 'header ' || (h ->> 'header') END, h ->> 'column'), ', ')
        FROM jsonb_array_elements(p_settings -> 'headers') h));
    IF NOT tide._tells_rows_apart(p_table, tide._id_columns(p_settings)) THEN
        RAISE WARNING USING
            MESSAGE = format('nothing makes "%s" unique in table %s, and receivers drop a row whose event id they have seen', v_id, p_table),
            HINT = 'If two rows can have the same value, pass p_id_column => a unique column.';
    END IF;
    IF p_settings -> 'key' IS NULL AND p_settings #> '{given,p_key_column}' IS NULL THEN
        RAISE WARNING USING
            MESSAGE = format('table %s has no key column, so its messages may pass each other', p_table),
            HINT = format('Pass p_key_column => the column whose rows must stay in order, or %L if there is none.', '');
    END IF;
    IF tide._table_library(p_table) = 'Spring Modulith' THEN
        RAISE WARNING USING
            MESSAGE = format('table %s has a row for each listener, so an event with several is published once for each', p_table),
            HINT = 'To tell them apart, name listener_id in p_header_columns.';
    END IF;
    IF v_delay IS NOT NULL THEN
        RAISE WARNING USING
            MESSAGE = format('rows of table %s are published at once, whatever column "%s" says', p_table, v_delay),
            HINT = 'Insert a delayed message when it is due.';
    END IF;
END $$;
