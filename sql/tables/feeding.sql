-- What attaching a table and publishing its changes have in common.
--
-- The calls that set a table up run with their caller's rights, since the owner has none on it. The
-- triggers run with the owner's, since whoever writes to the table may have none here. They therefore
-- never run a cast or a function that somebody else could have defined.

-- The triggers, other than partitions' copies, whose function is ours and has such a name. Straight after an install the
-- planner takes our schema for nearly empty, and would read all its functions again for each trigger.
CREATE OR REPLACE FUNCTION tide._triggers_calling(p_pattern text) RETURNS TABLE (tgrelid oid, tgname name, tgargs bytea, proname name)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT tgrelid, tgname, tgargs, (SELECT proname FROM pg_proc WHERE oid = tgfoid) FROM pg_trigger
    WHERE tgparentid = 0 AND tgfoid = ANY (ARRAY(SELECT oid FROM pg_proc WHERE pronamespace = 'tide'::regnamespace AND proname ~ p_pattern))
$$;

-- The tables that feed outboxes. Each trigger's first argument is its outbox's number.
CREATE OR REPLACE FUNCTION tide._feeds() RETURNS TABLE (relation regclass, outbox_id integer, outbox_name text, kind text)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT DISTINCT t.tgrelid::regclass, o.id, o.name, CASE t.proname WHEN '_publish_change' THEN 'changes' ELSE 'rows' END
    FROM tide._triggers_calling('^_publish_(change|row|row_[0-9]+)$') t
    JOIN tide.outboxes o ON o.id::text = split_part(encode(t.tgargs, 'escape'), '\000', 1)
    WHERE NOT starts_with(t.tgname, 'tide_move_')
$$;

-- Triggers that name an outbox which does not exist, as in a copy of the schema without its rows.
CREATE OR REPLACE FUNCTION tide._orphaned_triggers() RETURNS TABLE (relation regclass, trigger name, outbox_id bigint)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT t.tgrelid::regclass, t.tgname, named.id
    FROM tide._triggers_calling('^_(stamp_row|publish_change|publish_row|publish_row_[0-9]+)$') t,
         LATERAL (SELECT substring(CASE t.proname WHEN '_stamp_row' THEN t.tgname::text ELSE encode(t.tgargs, 'escape') END
                                   FROM '[0-9]{1,10}')::bigint AS id) named
    WHERE NOT EXISTS (SELECT FROM tide.outboxes o WHERE o.id = named.id)
$$;

-- For calls that run with their caller's rights.
CREATE OR REPLACE FUNCTION tide._outbox_to_feed(p_name text) RETURNS integer
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT tide._hold_outbox(p_name)
$$;

-- An expression for a column's value as jsonb. to_jsonb() would call a cast that the owner of a type
-- has defined, so such types go by their text. coalesce() reduces a domain to its base type.
CREATE OR REPLACE FUNCTION tide._as_json(p_column text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN p_column IS NULL THEN 'NULL::jsonb' ELSE replace(
    'CASE WHEN pg_typeof(coalesce(@, NULL))::oid < 16384 AND pg_typeof(@) <> ''record''::regtype '
    'THEN to_jsonb(coalesce(@, NULL)) WHEN num_nulls(@) = 0 THEN to_jsonb(format(''%s'', @)) END',
    '@', quote_ident(p_column)) END;

-- A table with its partitions or children. Unlike pg_partition_tree, it locks none.
CREATE OR REPLACE FUNCTION tide._table_tree(p_table regclass) RETURNS SETOF pg_class
LANGUAGE sql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp AS $$
    WITH RECURSIVE tree(id) AS (SELECT p_table::oid UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = id)
    SELECT * FROM pg_class WHERE oid = ANY (ARRAY(SELECT id FROM tree))
$$;

-- Checks that the caller may put triggers on a table and take them off again.
CREATE OR REPLACE FUNCTION tide._check_feeding_table(p_table regclass) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v pg_class;
BEGIN
    SELECT * INTO v FROM pg_class WHERE oid = p_table;
    IF NOT FOUND THEN
        RAISE undefined_table USING
            MESSAGE = format('p_table is %s, which names no table', coalesce(p_table::text, 'NULL')),
            HINT = 'Pass a table, for example ''public.orders''.';
    ELSIF v.relkind NOT IN ('r', 'p') OR v.relpersistence = 't' THEN
        RAISE wrong_object_type USING
            MESSAGE = format('%s is not a permanent table', p_table),
            HINT = 'Pass a table; for a query''s result, make one with tide.create_stream_table.';
    ELSIF v.relnamespace = 'tide'::regnamespace THEN
        RAISE wrong_object_type USING
            MESSAGE = format('%s is one of pg-tide''s own tables', p_table), HINT = 'Pass a table of the application''s.';
    ELSIF NOT pg_has_role(v.relowner, 'USAGE') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('role "%s" does not own table %s', current_user, p_table),
            HINT = format('Call this as %s, after: SELECT tide.grant_admin(%L);',
                          v.relowner::regrole, pg_get_userbyid(v.relowner));
    END IF;
END $$;

-- Dropping a trigger needs the stronger lock, and taking that later could deadlock with the application.
CREATE OR REPLACE FUNCTION tide._lock_feeding_table(p_table regclass, p_to_drop boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._check_feeding_table(p_table);
    EXECUTE format('LOCK TABLE %s IN %s EXCLUSIVE MODE', p_table, CASE WHEN p_to_drop THEN 'ACCESS' ELSE 'SHARE ROW' END);
END $$;

-- Reading or updating a table runs its owner's triggers, policies and index expressions as the
-- caller, so the owner of this schema does neither to a table of somebody with fewer rights.
CREATE OR REPLACE FUNCTION tide._check_may_read(p_table regclass) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_owner oid := (SELECT nspowner FROM pg_namespace WHERE nspname = 'tide');
    v_table_owner name := (SELECT pg_get_userbyid(relowner) FROM pg_class WHERE oid = p_table);
BEGIN
    PERFORM tide._require_read_committed('p_publish_existing');
    IF pg_has_role(v_owner, 'USAGE') AND NOT pg_has_role(v_table_owner, v_owner, 'USAGE') THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('publishing the rows of %s would run code of role "%s" with the rights of "%s"',
                             p_table, v_table_owner, current_user),
            HINT = format('First: SELECT tide.grant_admin(%L); SET ROLE %I;', v_table_owner, v_table_owner);
    END IF;
END $$;
