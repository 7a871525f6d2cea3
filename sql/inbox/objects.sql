-- An inbox's views and indexes, which follow from its row in the catalog.

-- Refuses a name that would be cut short, or that something else has. p_patterns are such as '%s_dlq'.
CREATE OR REPLACE FUNCTION tide._check_inbox_objects(p_inbox tide.inboxes, p_patterns text[]) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_longest integer := current_setting('max_identifier_length')::integer - length('_pending');
    v_taken text;
BEGIN
    IF octet_length(p_inbox.name) > v_longest THEN
        RAISE name_too_long USING
            MESSAGE = format('the inbox name "%s" is too long for the names of its views', p_inbox.name),
            HINT = format('Use at most %s bytes.', v_longest);
    END IF;
    SELECT min(object) INTO v_taken
    FROM unnest(p_patterns) pattern, tide._inbox_object(p_inbox, pattern) object
    WHERE ((to_regclass(object) IS NOT NULL OR to_regtype(object) IS NOT NULL) AND NOT EXISTS (
               -- Its own, from before its row was lost.
               SELECT FROM pg_rewrite r JOIN pg_class c ON c.oid = r.ev_class JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
               WHERE c.oid = to_regclass(object) AND pg_get_userbyid(c.relowner) = current_user AND d.refobjid = tide._inbox_table(p_inbox)
                 AND EXISTS (SELECT FROM pg_depend WHERE refobjid = c.oid AND deptype = 'n' AND objid <> r.oid)))
       -- Kept free for the private views.
       OR object ~ '^tide\._inbox_\d+$';
    IF v_taken IS NOT NULL THEN
        RAISE duplicate_table USING
            MESSAGE = format('inbox "%s" needs the name %s, which is taken', p_inbox.name, v_taken),
            HINT = 'Use another name or schema, or drop that object. tide.enable_inbox_tracking takes over an existing table.';
    END IF;
END $$;

-- A query for the key of each aggregate's first unfinished row. A row without an aggregate waits
-- for no other. The arguments are SQL.
CREATE OR REPLACE FUNCTION tide._inbox_heads(p_rows text, p_key text, p_aggregate text, p_order text, p_unfinished text)
RETURNS text LANGUAGE sql STABLE RETURN format(
    '(SELECT DISTINCT ON (%3$s) %2$s FROM %1$s t WHERE %5$s AND %3$s IS NOT NULL ORDER BY %3$s, %4$s)
     UNION ALL SELECT %2$s FROM %1$s t WHERE %5$s AND %3$s IS NULL',
    p_rows, p_key, p_aggregate, p_order, p_unfinished);

-- The SQL for a row's priority, or NULL.
CREATE OR REPLACE FUNCTION tide._inbox_rank(p_inbox tide.inboxes) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE
        WHEN p_inbox.priority_column IS NULL THEN NULL
        WHEN p_inbox.priority_map IS NULL THEN format('coalesce(%I, 999)', p_inbox.priority_column)
        -- Reading a literal as a type of the application's could run its code, here and now. Our own
        -- table needs the bare column, because not every cast to text may be indexed.
        ELSE format('CASE %I%s %s ELSE 999 END', p_inbox.priority_column, CASE WHEN p_inbox.tracked THEN '::text' END, (
            SELECT string_agg(format('WHEN %L THEN %s', key, value::integer), ' ')
            FROM jsonb_each_text(p_inbox.priority_map)))
    END
$$;

-- Leaves the index alone if it was made from the same definition. NULL drops it.
CREATE OR REPLACE FUNCTION tide._set_inbox_index(p_inbox tide.inboxes, p_table regclass, p_purpose text, p_definition text)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_name text := format('tide_inbox_%s_%s', p_inbox.id, p_purpose);
    v_schema regnamespace := (SELECT relnamespace FROM pg_class WHERE oid = p_table);
    v_index regclass := to_regclass(format('%s.%I', v_schema, v_name));
BEGIN
    IF obj_description(v_index, 'pg_class') = p_definition THEN
        RETURN;
    ELSIF v_index IS NOT NULL THEN
        EXECUTE format('DROP INDEX %s', v_index);
    END IF;
    IF p_definition IS NOT NULL THEN
        EXECUTE format('CREATE INDEX %I ON %s %s', v_name, p_table, p_definition);
        EXECUTE format('COMMENT ON INDEX %s.%I IS %L', v_schema, v_name, p_definition);
    END IF;
END $$;

-- What a public view selects. Showing columns that the table has gained means replacing the view, which
-- waits for its users.
CREATE OR REPLACE FUNCTION tide._inbox_view_columns(p_inbox tide.inboxes, p_pattern text, p_as_they_are boolean) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(string_agg(quote_ident(attname), ', ' ORDER BY attnum), '*') FROM pg_attribute
    WHERE p_as_they_are AND attrelid = to_regclass(tide._inbox_object(p_inbox, p_pattern)) AND attnum > 0
$$;

-- The columns of a table of ours, once it has the one that says when a failed row is next due. Where the
-- application has added one of that name, ours gets another.
CREATE OR REPLACE FUNCTION tide._with_retry_column(p_inbox tide.inboxes, p_table regclass) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_name text := coalesce(p_inbox.columns ->> 'retry_at',
                            CASE WHEN tide._inbox_column_type(p_table, 'retry_at') IS NULL THEN 'retry_at' ELSE 'tide_retry_at' END);
BEGIN
    IF tide._inbox_column_type(p_table, v_name) IS NULL THEN
        EXECUTE format('ALTER TABLE %s ADD %I timestamptz', p_table, v_name);
    END IF;
    RETURN p_inbox.columns || jsonb_build_object('retry_at', v_name);
END $$;

-- Stores p_inbox in the catalog, and makes the objects match it. p_unasked is for init, which changes no
-- more than it must.
CREATE OR REPLACE FUNCTION tide._build_inbox(p_inbox tide.inboxes, p_table regclass, p_unasked boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.inboxes := p_inbox;
    v_rows text := tide._inbox_rows(v);
    v_workers oid[] := tide._inbox_workers(v);
    -- The rest are pieces of SQL over the table's columns.
    c jsonb := (SELECT jsonb_object_agg(key, quote_ident(value)) FROM jsonb_each_text(v.columns));
    v_key text := CASE WHEN v.tracked THEN c ->> 'event_id' ELSE 'id' END;
    v_retries text := CASE WHEN v.tracked THEN format('coalesce(%s, 0)', coalesce(c ->> 'retry_count', '0')) ELSE 'retry_count' END;
    v_unprocessed text := format('%s IS NULL', c ->> 'processed_at');
    v_pending text := format('%s AND %s < %s', v_unprocessed, v_retries, v.max_retries);
    v_dead text := format('%s AND %s >= %s', v_unprocessed, v_retries, v.max_retries);
    v_unfinished text := CASE WHEN v.dead_letters_block THEN v_unprocessed ELSE v_pending END;
    v_rank text := tide._inbox_rank(v);
    v_order text := concat_ws(', ', '(' || v_rank || ')', c ->> 'arrival');
    v_aggregate text := quote_ident(v.aggregate_column);
    -- Ends in a unique column, or two workers could each see another row as an aggregate's first.
    v_sequence text := concat_ws(', ', nullif(quote_ident(v.sequence_column), c ->> 'arrival'), c ->> 'arrival',
                                 nullif(v_key, c ->> 'arrival'));
    v_standard text;
    v_retry_at text;
    v_claimable text;
BEGIN
    IF NOT v.tracked AND NOT jsonb_exists(v.columns, 'retry_at') AND to_regclass(v_rows) IS NOT NULL THEN
        -- Workers lock this view before the table.
        EXECUTE format('LOCK TABLE %s', v_rows);
    END IF;
    v.columns := CASE WHEN v.tracked THEN v.columns ELSE tide._with_retry_column(v, p_table) END;
    v_retry_at := quote_ident(v.columns ->> 'retry_at');
    v_claimable := concat(v_pending, ' AND (' || v_retry_at || ' > statement_timestamp()) IS NOT TRUE');
    UPDATE tide.inboxes
    SET (columns, max_retries, retry_schedule, aggregate_column, sequence_column, dead_letters_block, priority_column, priority_map)
      = (v.columns, v.max_retries, v.retry_schedule, v.aggregate_column, v.sequence_column, v.dead_letters_block, v.priority_column, v.priority_map)
    WHERE id = v.id;

    SELECT string_agg(format('%s AS %I', coalesce(c ->> attname, CASE attname
               WHEN 'payload' THEN 'to_jsonb(t.*)' ELSE 'NULL::' || atttypid::regtype END), attname), ', ' ORDER BY attnum)
    INTO v_standard FROM pg_attribute WHERE attrelid = 'tide.inbox_message'::regclass;
    -- First, because workers also lock this view before the table.
    PERFORM tide._put_view(v_rows, p_drop => true, p_definition => format(
        'AS SELECT %s, %s AS row_key, %s AS arrival, %s AS rank, %s AS aggregate, %s AS sequence,
                %s AS is_pending, %s AS is_dead, %s AS is_unfinished %s FROM %s t',
        v_standard, v_key, c ->> 'arrival', coalesce(v_rank, '0'), coalesce(v_aggregate, 'NULL'),
        coalesce(quote_ident(v.sequence_column), 'NULL'), v_pending, v_dead, v_unfinished, ', ' || v_retry_at || ' AS retry_at', p_table));
    -- The schema's owner could have put another table under that name meanwhile.
    IF tide._inbox_table(v) IS DISTINCT FROM p_table OR NOT (v.tracked OR tide._inbox_is_trusted(v)) THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('the table of inbox "%s" was replaced or given to another role', v.name),
            HINT = format('It must belong to role "%s".', current_user);
    END IF;

    -- Only the index for retention holds processed rows, so retaining more of them slows nothing down.
    -- A restore without comments has lost what they were made from, which is no reason to build them again.
    IF NOT v.tracked AND NOT (p_unasked AND EXISTS (
        SELECT FROM pg_index i JOIN pg_class c ON c.oid = i.indexrelid
        WHERE i.indrelid = p_table AND starts_with(c.relname, 'tide_inbox_') AND obj_description(c.oid, 'pg_class') IS NULL
    )) THEN
        PERFORM tide._set_inbox_index(v, p_table, 'pending', format('(%s) WHERE %s', v_order, v_pending));
        PERFORM tide._set_inbox_index(v, p_table, 'dead', format('(received_at) WHERE %s', v_dead));
        PERFORM tide._set_inbox_index(v, p_table, 'processed', '(processed_at) WHERE processed_at IS NOT NULL');
        PERFORM tide._set_inbox_index(v, p_table, 'ordered', '(' || v_aggregate || ', ' || v_sequence || ') WHERE ' || v_unfinished);
        -- With these two a claim passes no row that is waiting. Only an inbox with a schedule pays for them.
        PERFORM tide._set_inbox_index(v, p_table, purpose, CASE WHEN v.retry_schedule IS NOT NULL THEN definition END)
        FROM (VALUES ('ready', format('(%s) WHERE %s AND %s IS NULL', v_order, v_pending, v_retry_at)),
                     ('waiting', format('(%s) WHERE %s AND %1$s IS NOT NULL', v_retry_at, v_pending))) indexes(purpose, definition);
    END IF;

    PERFORM tide._put_view(tide._inbox_object(v, '%s_pending'),
                           format('AS SELECT %s FROM %s WHERE %s ORDER BY %s',
                                  tide._inbox_view_columns(v, '%s_pending', p_unasked), p_table, v_claimable, v_order));
    PERFORM tide._put_view(tide._inbox_object(v, '%s_dlq'), format(
        'AS SELECT %s FROM %s WHERE %s', tide._inbox_view_columns(v, '%s_dlq', p_unasked), p_table, v_dead));
    PERFORM tide._put_view(tide._inbox_object(v, '%s_stats'), format(
        'AS SELECT %s::text AS event_type, count(*) AS total, count(*) FILTER (WHERE %s) AS pending,
                count(%s) AS processed, count(*) FILTER (WHERE %s) AS dlq
         FROM %s GROUP BY 1',
        coalesce(c ->> 'event_type', 'NULL'), v_pending, c ->> 'processed_at', v_dead, p_table));
    IF v_aggregate IS NOT NULL THEN
        PERFORM tide._put_view(tide._inbox_object(v, 'next_%s'), format(
            'AS SELECT %s FROM %s WHERE %s AND %s IN (%s) ORDER BY %s', tide._inbox_view_columns(v, 'next_%s', p_unasked), p_table, v_claimable, v_key,
            tide._inbox_heads(p_table::text, v_key, v_aggregate, v_sequence, v_unfinished), v_order));
    END IF;

    EXECUTE format('REVOKE ALL ON %s FROM PUBLIC', tide._inbox_views(v));
    PERFORM tide._revoke_defaults(v_rows::regclass, 'ALL');
    PERFORM tide._share_inbox(v, role, role = ANY (v_workers))
    FROM (SELECT unnest(v_workers) UNION SELECT tide._admins()::oid) roles(role);
END $$;

-- The public views that exist, as a list for DROP and GRANT.
CREATE OR REPLACE FUNCTION tide._inbox_views(p_inbox tide.inboxes) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT string_agg(c.oid::regclass::text, ', ')
    FROM unnest(ARRAY['%s_pending', '%s_dlq', '%s_stats', CASE WHEN p_inbox.aggregate_column IS NOT NULL THEN 'next_%s' END]) pattern
    JOIN pg_class c ON c.relname = format(pattern, p_inbox.name)
    JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = p_inbox.schema_name AND c.relkind = 'v' AND pg_get_userbyid(c.relowner) = current_user
$$;

CREATE OR REPLACE FUNCTION tide._inbox_as_built(p_inbox tide.inboxes) RETURNS text[]
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT ARRAY(
        SELECT pg_get_viewdef(to_regclass(view))
        FROM unnest(ARRAY(SELECT tide._inbox_object(p_inbox, unnest('{%s_pending,%s_dlq,%s_stats,next_%s}'::text[])))
                    || tide._inbox_rows(p_inbox)) view
        UNION ALL
        SELECT indexrelid::text FROM pg_index WHERE indrelid = tide._inbox_table(p_inbox)
        ORDER BY 1)
$$;

-- For init: makes each inbox's objects as this release would, and says where that changed something.
CREATE OR REPLACE FUNCTION tide._update_inboxes() RETURNS SETOF text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.inboxes;
    v_table regclass;
    v_before text[];
BEGIN
    FOR v IN SELECT * FROM tide.inboxes ORDER BY id LOOP
        v_table := coalesce(tide._inbox_table(v), CASE WHEN NOT v.tracked THEN to_regclass(tide._inbox_object(v, '%s_inbox')) END);
        CONTINUE WHEN v_table IS NULL;
        BEGIN
            v := tide._lock_inbox(v.name);
            v_before := tide._inbox_as_built(v);
            PERFORM tide._build_inbox(v, v_table, p_unasked => true);
            IF tide._inbox_as_built(v) = v_before THEN
                RAISE SQLSTATE 'TD000';
            END IF;
            RETURN NEXT format('Brought the views and indexes of inbox "%s" up to date.', v.name);
        EXCEPTION
            WHEN SQLSTATE 'TD000' THEN NULL; -- Nothing changed, so its locks and grants are rolled back.
            WHEN lock_not_available OR deadlock_detected THEN RAISE;
            -- The table may be the application's, and have changed since.
            WHEN OTHERS THEN RETURN NEXT format('Left the views of inbox "%s" as they are: %s.', v.name, SQLERRM);
        END;
    END LOOP;
END $$;
