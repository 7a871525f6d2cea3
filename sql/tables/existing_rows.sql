-- Publishing the rows that a table holds when it is attached. This runs with the caller's rights.

-- A condition for the rows that the application's own poller has not sent.
CREATE OR REPLACE FUNCTION tide._unsent_condition(p_table regclass, p_marker text) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_sent text[] := '{sent,published,processed,dispatched,delivered,relayed,completed,complete,done,succeeded,success}';
    v_unsent text[] := '{pending,new,created,ready,queued,scheduled,waiting,unsent,unpublished,unprocessed,
                         processing,inprogress,sending,publishing,retry,retrying,failed,error}';
    v_status text := format('tide._plain_name(%I::text)', coalesce(p_marker, ''));
    v_unknown text;
BEGIN
    IF p_marker IS NULL AND tide._table_library(p_table) = 'Watermill' THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('table %s does not say which rows were sent: Watermill keeps that in its table of offsets', p_table),
            HINT = 'Pass p_unsent => a condition for the rows after the last one acknowledged, or ''true'' for all.';
    ELSIF p_marker IS NULL THEN
        RETURN 'true';
    ELSIF EXISTS (SELECT FROM tide._columns(p_table) WHERE name = p_marker AND base = 'boolean'::regtype) THEN
        RETURN format('%I IS NOT TRUE', p_marker);
    ELSIF NOT EXISTS (SELECT FROM tide._columns(p_table) WHERE name = p_marker AND base::text NOT LIKE 'timestamp%'
                                                           AND (plain_name ~ 'status|state' OR is_always_set)) THEN
        RETURN format('%I IS NULL', p_marker);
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

-- Only a number or a time says in which order the rows were made.
CREATE OR REPLACE FUNCTION tide._row_order(p_table regclass, p_id text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT concat((
        SELECT format('new.%I, ', name) FROM tide._columns(p_table),
        LATERAL (SELECT CASE WHEN name = p_id AND base::text IN ('smallint', 'integer', 'bigint') THEN 0 ELSE array_position(
            '{sequencenumber,offset,createdat,timestamp,occurredat,occurredon,occurredonutc,publicationdate,createdon,created,insertedat}',
            plain_name) END) usual(rank)
        WHERE rank IS NOT NULL ORDER BY rank LIMIT 1), 'new.ctid')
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
    FOR v_payload, v_body, v_headers IN EXECUTE format(
        'SELECT (m).* FROM (SELECT %s AS m FROM %s new WHERE (%s) ORDER BY %s OFFSET 0) messages',
        tide._message_expression(p_outbox, p_settings), p_table, v_unsent, tide._row_order(p_table, p_settings ->> 'id'))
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
