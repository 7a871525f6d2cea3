-- Publishing the rows that a table holds when it is attached. This runs with the caller's rights.

-- What a status or a flag can say, as plain names.
CREATE OR REPLACE FUNCTION tide._status_words(p_is_sent boolean) RETURNS text[] LANGUAGE sql IMMUTABLE
RETURN CASE WHEN p_is_sent THEN '{sent,published,processed,dispatched,delivered,relayed,completed,complete,done,succeeded,success,true,t,yes,y}'::text[]
            ELSE '{pending,new,created,ready,queued,scheduled,waiting,unsent,unpublished,unprocessed,
                   processing,inprogress,sending,publishing,retry,retrying,failed,error,false,f,no,n}'::text[] END;

-- A condition for the rows whose marker, a boolean or a time, is not set. NULL for another type. A time that
-- cannot be NULL says so with its default, or with a language's first or last day.
CREATE OR REPLACE FUNCTION tide._unset_condition(p_table regclass, p_marker text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET DateStyle = 'ISO' AS $$
    SELECT CASE WHEN base = 'boolean'::regtype THEN format('%I IS NOT TRUE', name)
                WHEN base::text ~ '^(timestamp|date$)'
                THEN format('(%1$I BETWEEN %2$L AND %3$L AND %1$I IS DISTINCT FROM %4$L) IS NOT TRUE',
                            name, '1970-01-03', '9998-12-31', tide._constant_default(p_table, name)) END
    FROM tide._columns(p_table) WHERE name = p_marker
$$;

-- A condition for the rows that the application's own poller has not sent.
CREATE OR REPLACE FUNCTION tide._unsent_condition(p_table regclass, p_marker text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v record;
    v_unset text := tide._unset_condition(p_table, p_marker);
    v_sent text[] := tide._status_words(true);
    v_unsent text[] := tide._status_words(false);
    v_status text := format('tide._plain_name(%I::text)', coalesce(p_marker, ''));
    v_unknown text;
BEGIN
    IF p_marker IS NULL AND tide._table_library(p_table) = 'Watermill' THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('table %s does not say which rows were sent: Watermill keeps that in its table of offsets', p_table),
            HINT = 'Pass p_unsent => a condition for the rows after the last one acknowledged, or ''true'' for all.';
    ELSIF p_marker IS NULL THEN
        RETURN 'true';
    ELSIF v_unset IS NOT NULL THEN
        RETURN v_unset;
    END IF;
    SELECT * INTO v FROM tide._columns(p_table) WHERE name = p_marker;
    -- In a status, numbers are the application's own codes.
    IF v.plain_name !~ 'status|state' THEN
        v_sent := v_sent || '{1}'::text[];
        v_unsent := v_unsent || ARRAY['0', ''];
        -- Any other value is when it was sent, or by whom.
        IF NOT v.is_always_set AND regexp_replace(v.plain_name, '^is', '') <> ALL (v_sent) THEN
            RETURN format('(%s <> ALL (%L)) IS NOT TRUE', v_status, v_unsent);
        END IF;
    END IF;
    EXECUTE format('SELECT string_agg(quote_literal(status), '', '') '
                   'FROM (SELECT DISTINCT %I::text AS status FROM %s WHERE %s <> ALL ($1) ORDER BY 1 LIMIT 10) s',
                   p_marker, p_table, v_status) INTO v_unknown USING v_sent || v_unsent;
    IF v_unknown IS NOT NULL THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('column "%s" of table %s has values that may or may not mean sent: %s', p_marker, p_table, v_unknown),
            HINT = format('Pass p_unsent => a condition for the rows to publish, such as %L.', format('%I IN (...)', p_marker));
    END IF;
    RETURN format('(%s = ANY (%L)) IS NOT TRUE', v_status, v_sent);
END $$;

-- Looks for signs that rows which p_unsent leaves out were never sent. A marker that the caller named, or that
-- release 0.1.0 would have taken, is believed, with a warning.
CREATE OR REPLACE FUNCTION tide._check_skipped_rows(p_table regclass, p_settings jsonb, p_unsent text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_marker text := p_settings ->> 'dispatched';
    v_hint text := 'Pass p_unsent => a condition for the rows to publish.';
    v_doubt text;
    v record;
    v_count bigint;
BEGIN
    FOR v IN
        SELECT format('tide._plain_name(%I::text) = ANY (%L)', name, tide._status_words(false)) AS sign,
               format('column "%s" says that they were not', name) AS reason
        FROM tide._columns(p_table)
        WHERE name <> v_marker AND base::text NOT LIKE 'timestamp%'
          AND plain_name IN (SELECT tide._plain_name(unnest(tide._usual_names('dispatched', false))))
        UNION ALL
        SELECT 'true', 'every row has that time from the start' FROM tide._columns(p_table)
        WHERE name = v_marker AND base::text LIKE 'timestamp%' AND is_always_set AND tide._constant_default(p_table, name) IS NULL
    LOOP
        EXECUTE format('SELECT count(*) FROM %s WHERE NOT (%s) AND %s', p_table, p_unsent, v.sign) INTO v_count;
        CONTINUE WHEN v_count = 0;
        v_doubt := format('by column "%s", %s rows of table %s were sent, but %s', v_marker, v_count, p_table, v.reason);
        IF p_settings #> '{given,p_dispatched_column}' IS NULL AND v_marker <> ALL (tide._usual_names('dispatched', true)) THEN
            RAISE invalid_parameter_value USING MESSAGE = v_doubt, HINT = v_hint;
        END IF;
        RAISE WARNING USING MESSAGE = v_doubt || '; they are not published', HINT = v_hint;
    END LOOP;
END $$;

-- Only a number or a time says in which order the rows were made. A transaction's rows often share their time.
CREATE OR REPLACE FUNCTION tide._row_order(p_table regclass, p_id text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT concat(string_agg(format('new.%I, ', name), '' ORDER BY rank, name <> p_id, name), 'new.ctid')
    FROM tide._columns(p_table), LATERAL (SELECT CASE
        WHEN tide._column_default(p_table, name) LIKE 'nextval(%' AND base::text IN ('smallint', 'integer', 'bigint') THEN -1
        WHEN name = p_id AND base::text IN ('smallint', 'integer', 'bigint') THEN 0
        WHEN base <> 'json'::regtype THEN array_position(
            '{sequencenumber,offset,createdat,timestamp,occurredat,occurredon,occurredonutc,publicationdate,createdon,created,insertedat,
              createddate,createdatutc,createdonutc,creationtime,createtime,seq,sequence,position,aggregateversion,version}', plain_name) END) usual(rank)
    WHERE rank IS NOT NULL
$$;

CREATE OR REPLACE FUNCTION tide._publish_existing_rows(p_outbox text, p_table regclass, p_settings jsonb, p_unsent text) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET row_security = off AS $$
DECLARE
    v_marker text := p_settings ->> 'dispatched';
    v_unsent text;
    v_count bigint := 0;
    v_payload jsonb;
    v_body bytea;
    v_headers jsonb;
BEGIN
    PERFORM tide._check_may_read(p_table);
    v_unsent := coalesce(p_unsent, tide._unsent_condition(p_table, v_marker));
    PERFORM tide._check_skipped_rows(p_table, p_settings, v_unsent) WHERE p_unsent IS NULL;
    FOR v_payload, v_body, v_headers IN EXECUTE format(
        'SELECT (m).* FROM (SELECT %s AS m FROM %s new WHERE (%s) ORDER BY %s OFFSET 0) messages',
        tide._message_expression(p_outbox, p_settings), p_table, v_unsent,
        tide._row_order(p_table, CASE WHEN p_settings -> 'id_columns' IS NULL THEN p_settings ->> 'id' ELSE 'id' END))
    LOOP
        PERFORM CASE WHEN v_payload IS NULL THEN tide.outbox_publish_bytes(p_outbox, v_body, v_headers)
                     ELSE tide.outbox_publish(p_outbox, v_payload, v_headers) END;
        v_count := v_count + 1;
    END LOOP;
    IF p_settings #> '{given,p_stamp_dispatched}' IS NOT NULL THEN
        EXECUTE format('UPDATE %s new SET %I = %s WHERE (%s)', p_table, v_marker, tide._stamp_expression(p_table, v_marker), v_unsent);
    ELSIF v_count > 0 AND v_marker IS NULL AND p_unsent IS NULL THEN
        RAISE WARNING USING
            MESSAGE = format('no column of table %s says which rows were sent, so all %s were published', p_table, v_count),
            HINT = 'If some were, roll back and pass p_dispatched_column or p_unsent.';
    END IF;
    RETURN v_count;
END $$;
