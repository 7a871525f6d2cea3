-- Noticing that a table no longer feeds its outbox. DDL can end that with no error to anybody.

-- Each table that should feed an outbox, with the one that has its triggers now, if any has.
CREATE OR REPLACE FUNCTION tide._expected_feeds() RETURNS TABLE (feed tide.feeds, outbox_name text, relation regclass)
LANGUAGE sql STABLE ROWS 10 SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH found AS MATERIALIZED (SELECT * FROM tide._feeds())
    SELECT f, o.name, (SELECT t.relation FROM found t
                       WHERE (t.outbox_id, t.kind) = (f.outbox_id, f.kind)
                         AND (f.kind = 'rows' OR t.relation = f.relation OR t.relation::text = ANY (f.names))
                       ORDER BY t.relation = f.relation DESC, t.relation LIMIT 1)
    FROM tide.feeds f JOIN tide.outboxes o ON o.id = f.outbox_id AND o.name IS NOT NULL
$$;

-- The call that makes p_table feed the outbox as before.
CREATE OR REPLACE FUNCTION tide._feeding_call(p_feed tide.feeds, p_table text) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE p_feed.kind WHEN 'rows' THEN format('SELECT tide.outbox_attach(%L, %L%s);', o.name, p_table, given)
                ELSE format('SELECT tide.enable_outbox(%L, p_outbox => %L%s);', p_table, o.name, given) END
    FROM tide.outboxes o,
         (SELECT string_agg(format(', %s => %L', key, value), '' ORDER BY key) FROM jsonb_each_text(p_feed.settings -> 'given')) a(given)
    WHERE o.id = p_feed.outbox_id
$$;

-- Why writes to a table that has its triggers, or to a partition of it, go unpublished.
CREATE OR REPLACE FUNCTION tide._trigger_faults(p_feed tide.feeds, p_table regclass) RETURNS TABLE (cause text, fix text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH needed AS (
        SELECT c.oid::regclass AS relation, name, t.tgenabled, p_feed.settings #> '{given,p_always}' IS NOT NULL AS always
        FROM tide._table_tree(p_table) c
        CROSS JOIN unnest(CASE p_feed.kind WHEN 'rows' THEN ARRAY['tide_publish_' || p_feed.outbox_id]
            ELSE '{tide_change_begin,tide_change_insert,tide_change_update,tide_change_delete,tide_change_truncate}' END) name
        LEFT JOIN pg_trigger t ON t.tgrelid = c.oid AND t.tgname = name::name
        WHERE p_feed.kind = 'rows' OR c.oid = p_table
    )
    SELECT CASE WHEN tgenabled IS NOT NULL THEN format('trigger %s on %s %s', name, relation, CASE tgenabled
                         WHEN 'D' THEN 'is disabled' WHEN 'R' THEN 'fires only for a replica' ELSE 'does not fire for a replica' END)
                WHEN relation = p_table THEN format('trigger %s was dropped', name)
                ELSE format('%s inherits from it, and so has no trigger', relation) END,
           CASE WHEN tgenabled IS NOT NULL
                THEN format('ALTER TABLE %s ENABLE %sTRIGGER %s;', relation, CASE WHEN always THEN 'ALWAYS ' END, name)
                WHEN relation = p_table THEN format('SELECT tide.disable_outbox(%L); %s', p_table, tide._feeding_call(p_feed, p_table::text))
                ELSE format('use PARTITION BY in place of inheritance, or: ALTER TABLE %s NO INHERIT %s;', relation, p_table) END
    FROM needed WHERE (tgenabled = 'A' OR (tgenabled = 'O' AND NOT always)) IS NOT TRUE
    ORDER BY relation <> p_table, relation, name
$$;

-- A row for each table that should feed an outbox. problem is NULL if it does.
CREATE OR REPLACE FUNCTION tide._feed_health() RETURNS TABLE (outbox text, table_name text, problem text, fix text, stamp_error text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT e.outbox_name, named.name,
           CASE WHEN fault.cause IS NOT NULL THEN format(CASE (e.feed).kind
               WHEN 'rows' THEN 'table %s is attached to outbox "%s", but does not feed it: %s'
               ELSE 'table %s no longer publishes its changes to outbox "%s": %s' END, named.name, e.outbox_name, fault.cause) END,
           fault.fix, (e.feed).stamp_error
    FROM tide._expected_feeds() e
    -- By the catalog, since to_regclass fails for a schema that this role may not use. A table that was being dropped
    -- when it was noted has a number for a name.
    LEFT JOIN LATERAL (
        SELECT c.oid::regclass, c.relkind IN ('r', 'p') FROM unnest((e.feed).names) name, parse_ident(substring(name FROM '.*[.].*')) parts,
             pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE n.nspname = parts[1]::name AND c.relname = parts[2]::name AND c.relkind IN ('r', 'p', 'v', 'f') AND c.oid IS DISTINCT FROM e.relation
          -- A view of the renamed table alone passes its writes on to that.
          AND ARRAY[e.relation::oid] IS DISTINCT FROM ARRAY(
              SELECT DISTINCT d.refobjid FROM pg_rewrite r JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
              WHERE r.ev_class = c.oid AND d.refclassid = 'pg_class'::regclass AND d.refobjid <> c.oid)
          AND ((e.feed).kind = 'rows' OR c.oid NOT IN (SELECT relation FROM tide._feeds() WHERE outbox_id = (e.feed).outbox_id))
        LIMIT 1) heir(relation, is_table) ON true
    CROSS JOIN LATERAL (SELECT coalesce(heir.relation::text, e.relation::text, (e.feed).names[1])) named(name)
    LEFT JOIN LATERAL (
        SELECT CASE WHEN e.relation IS NOT NULL THEN format('it has taken the place of %s, which has the triggers', e.relation)
                    WHEN heir.relation = (e.feed).relation THEN 'its triggers were dropped'
                    ELSE 'it was dropped and made anew, without the triggers' END,
               CASE WHEN (e.feed).kind = 'changes' AND e.relation IS NOT NULL THEN format('SELECT tide.disable_outbox(%L); ', e.relation) ELSE '' END
               || tide._feeding_call(e.feed, named.name)
        WHERE heir.is_table
        UNION ALL
        SELECT 'it is now a view or a foreign table, whose rows go elsewhere',
               format('for the table that stores them: %s %s',
                      CASE WHEN (e.feed).kind = 'changes' AND e.relation IS NOT NULL THEN format('SELECT tide.disable_outbox(%L);', e.relation)
                           ELSE format('SELECT tide.outbox_detach(%L);', e.outbox_name) END, tide._feeding_call(e.feed, '<table>'))
        WHERE NOT heir.is_table
        UNION ALL
        SELECT 'it was dropped', format('if that was meant: SELECT tide.outbox_detach(%L); otherwise make it again, then: %s',
                                        e.outbox_name, tide._feeding_call(e.feed, named.name))
        WHERE e.relation IS NULL
        UNION ALL
        SELECT * FROM tide._trigger_faults(e.feed, e.relation)
        UNION ALL
        SELECT format('it has no column "%s" any more, so inserts fail', name), 'call tide.outbox_attach again, with the columns that it has now'
        FROM tide._published_columns((e.feed).settings) name
        WHERE NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = e.relation AND attname = name::name)
        LIMIT 1) fault(cause, fix) ON true
    ORDER BY 1, 2
$$;

-- Notes that p_table publishes its changes to p_outbox, or with NULL that it no longer should.
CREATE OR REPLACE FUNCTION tide._note_changes_feed(p_table regclass, p_outbox integer, p_inline_rows integer DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    DELETE FROM tide.feeds f USING tide._expected_feeds() e
    WHERE f.id = (e.feed).id AND f.kind = 'changes'
      AND (e.relation = p_table OR (p_table::text = ANY (f.names) AND (e.relation IS NULL OR f.outbox_id = p_outbox)));
    INSERT INTO tide.feeds (outbox_id, kind, relation, names, settings)
    SELECT p_outbox, 'changes', p_table, ARRAY[p_table::text], jsonb_build_object('given', jsonb_build_object('p_inline_rows', p_inline_rows))
    WHERE p_outbox IS NOT NULL;
END $$;

-- For init and the relay. Follows restores, renames, and changes of a table's owner or of its columns' types.
CREATE OR REPLACE FUNCTION tide._follow_feeds() RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
BEGIN
    IF tide._is_open() THEN
        RETURN 0;
    END IF;
    DELETE FROM tide.feeds WHERE outbox_id IN (SELECT id FROM tide.outboxes WHERE name IS NULL);
    -- Release 0.1.0 kept no list.
    INSERT INTO tide.feeds (outbox_id, kind, relation, names, settings)
    SELECT t.outbox_id, t.kind, t.relation, ARRAY[t.relation::text],
           CASE t.kind WHEN 'rows' THEN tide._settings_of_trigger(t.outbox_id, t.relation) ELSE jsonb_build_object(
               'given', jsonb_build_object('p_inline_rows', (tide._trigger_arguments(t.relation, 'tide_change_begin'))[2])) END
    FROM tide._feeds() t
    WHERE (t.outbox_id, t.kind, t.relation) NOT IN (SELECT (feed).outbox_id, (feed).kind, relation FROM tide._expected_feeds() WHERE relation IS NOT NULL)
      AND (t.kind = 'changes' OR cardinality(tide._trigger_arguments(t.relation, 'tide_publish_' || t.outbox_id)) = 6)
    ON CONFLICT DO NOTHING;
    UPDATE tide.feeds f SET relation = e.relation, names = e.relation::text || array_remove(f.names, e.relation::text)
    FROM tide._expected_feeds() e
    WHERE f = e.feed AND (f.relation <> e.relation OR f.names[1] <> e.relation::text);
    PERFORM tide._write_row_function(feed, relation) FROM tide._expected_feeds() WHERE (feed).kind = 'rows' AND relation IS NOT NULL;
    PERFORM tide._drop_unused_row_functions();
    -- Those that have been committed never arrived, because a trigger of the application's dropped them.
    DELETE FROM tide.moving_rows;
    RETURN 0;
END $$;
