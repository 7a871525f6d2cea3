-- What init does once the definitions are in place, and what doctor says until it has.

-- What init cannot mend.
CREATE OR REPLACE FUNCTION tide._left_over() RETURNS TABLE (problem text, fix text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT DISTINCT format('table %s feeds an outbox that is gone, so writes to it fail', relation),
           'make the outbox again, and call tide.outbox_attach or tide.enable_outbox as before'
    FROM tide._orphaned_triggers()
    UNION ALL
    SELECT format('table %s belongs to an inbox that is gone', relation),
           'call tide.inbox_create or tide.enable_inbox_tracking as before, which takes it up again'
    FROM tide._orphaned_inboxes()
    UNION ALL
    SELECT format('the function of stream table "%s" has lost its privileges', name), format('as %s: %s', creator, remedy)
    FROM tide._unconfined_stream_tables()
    UNION ALL
    SELECT format('%s belongs to role %s, and not to the schema''s owner', object, owner::regrole),
           format('ALTER %s OWNER TO %s;', object, nspowner::regrole)
    FROM tide._our_objects() JOIN pg_namespace ON nspname = 'tide' AND owner <> nspowner
$$;

CREATE OR REPLACE FUNCTION tide._schema_faults() RETURNS TABLE (is_failure boolean, problem text, fix text)
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    WITH sequences AS (SELECT * FROM tide._lagging_sequences(false)), mendable(is_failure, problem) AS (
        SELECT true, 'the schema has lost its privileges, as in a restore without them or under default privileges'
        WHERE tide._rights_are_lost()
        UNION ALL
        SELECT true, format('%s is granted to %s', min(object), CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END)
        FROM tide._forbidden_grants() WHERE NOT tide._rights_are_lost() GROUP BY grantee
        UNION ALL
        SELECT true, format('sequence %s is behind %s, which is in use', sequence, highest) FROM sequences WHERE highest IS NOT NULL
        UNION ALL
        SELECT true, format('a view of inbox "%s" is missing', i.name) FROM tide.inboxes i
        WHERE coalesce(tide._inbox_table(i), CASE WHEN NOT i.tracked THEN to_regclass(tide._inbox_object(i, '%s_inbox')) END) IS NOT NULL
          AND (tide._inbox_table(i) IS NULL
               OR EXISTS (SELECT FROM unnest('{%s_pending,%s_dlq,%s_stats}'::text[]) view WHERE to_regclass(tide._inbox_object(i, view)) IS NULL))
        UNION ALL
        SELECT bool_or(found IS NULL), format('%s missing or not as init left it: %s', CASE count(*) WHEN 1 THEN 'this is' ELSE 'these are' END,
                                              array_to_string((array_agg(kind || ' ' || name ORDER BY found IS NOT NULL, name))[1:5], ', '))
        FROM unnest('{function,view,trigger}'::text[]) kind CROSS JOIN tide._ours(kind) name
        LEFT JOIN tide.definitions d USING (kind, name), tide._printed(kind, name) found
        WHERE (d.printed = sha256(convert_to(found, 'UTF8'))) IS NOT TRUE HAVING count(*) > 0
    )
    SELECT *, 'run `pg-tide init`' FROM mendable
    UNION ALL
    SELECT false, format('sequence %s was not checked, since a table that uses it is locked', sequence),
           'run `pg-tide doctor` again once the lock is released' FROM sequences WHERE highest IS NULL
    UNION ALL
    SELECT false, * FROM tide._left_over()
$$;

-- p_known has the identities of the objects that were there before, and p_aside is from _set_aside.
-- Returns what it did, and what is left to do.
CREATE OR REPLACE FUNCTION tide._converge(p_known text[], p_aside jsonb) RETURNS SETOF text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_owner name := current_user;
    v_added boolean;
    v record;
BEGIN
    -- PUBLIC's EXECUTE and ALTER DEFAULT PRIVILEGES are meant for the application's objects.
    PERFORM tide._take_back(object, owner, acl) FROM tide._our_objects() WHERE identity <> ALL (p_known);
    v_added := FOUND;
    PERFORM tide._drop_retired(p_aside);

    RETURN QUERY SELECT * FROM tide._restore_rows();
    RETURN QUERY SELECT * FROM tide._restore_sequences();
    -- Also for the numbers of outboxes whose rows were lost.
    PERFORM tide._set_pending_counter(id), CASE WHEN o.name IS NULL THEN tide._drop_rights(id) END
    FROM (SELECT id FROM tide.outboxes
          UNION SELECT substring(typname FROM '^_may_[a-z]+_([0-9]+)$')::integer FROM pg_type WHERE typnamespace = 'tide'::regnamespace
          UNION SELECT substring(relname FROM '^_pending_([0-9]+)$')::integer FROM pg_class WHERE relnamespace = 'tide'::regnamespace) known
    LEFT JOIN tide.outboxes o USING (id) WHERE id IS NOT NULL;
    RETURN QUERY SELECT * FROM tide._restore_rights();
    RETURN QUERY
    SELECT format('Took back %s from %s.', CASE count(*) WHEN 1 THEN min(object) ELSE count(*) || ' privileges' END, role)
    FROM (SELECT object, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role,
                 tide._take_back(object, owner, acl, ARRAY[grantee]) FROM tide._forbidden_grants()) taken
    GROUP BY role;
    -- Those who had a right have it on what was added.
    PERFORM tide._set_privileges(role, is_admin)
    FROM (SELECT role, bool_or(kind = 'admin') AS is_admin FROM tide._grantees() WHERE v_added GROUP BY role) holders;
    PERFORM tide._note_grants();

    FOR v IN SELECT * FROM tide._unconfined_stream_tables() WHERE pg_has_role(session_user, creator, 'MEMBER') LOOP
        EXECUTE format('SET LOCAL ROLE %s; %s SET LOCAL ROLE %I', v.creator, v.remedy, v_owner);
        RETURN NEXT format('Restored the privileges of stream table "%s".', v.name);
    END LOOP;
    RETURN QUERY SELECT * FROM tide._update_inboxes();
    PERFORM tide._follow_feeds();
END $$;

-- The last steps, since they keep writers waiting until the commit.
CREATE OR REPLACE FUNCTION tide._converge_for_writers() RETURNS SETOF text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._set_replica_defaults();
    RETURN QUERY SELECT * FROM tide._replace_old_triggers();
    RETURN QUERY SELECT * FROM tide._update_stream_tables();
    RETURN QUERY SELECT format('To do: %s; %s.', problem, rtrim(fix, ';')) FROM tide._left_over();
END $$;
