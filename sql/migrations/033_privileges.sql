-- Publishers, consumers and administrators.
--
-- PostgreSQL's privileges decide which calls a role may make; an outbox's own lists decide on which
-- outboxes. _set_privileges derives the first from the second.

CREATE FUNCTION tide._role(p_role text) RETURNS regrole
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_role regrole := (SELECT oid FROM pg_roles WHERE rolname::text = p_role);
BEGIN
    PERFORM tide._check_name('role', p_role);
    IF v_role IS NULL THEN
        RAISE undefined_object USING
            MESSAGE = format('role "%s" does not exist', p_role),
            HINT = 'Pass a role''s name as pg_roles has it. Nothing can be granted to PUBLIC.';
    END IF;
    RETURN v_role;
END $$;

-- The roles that were themselves made administrators.
CREATE FUNCTION tide._admins() RETURNS SETOF regrole LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT a.grantee::regrole FROM pg_proc p, aclexplode(p.proacl) a
    WHERE p.oid = to_regprocedure('tide.grant_admin(text)') AND a.grantee NOT IN (0, p.proowner)
$$;

-- The views that the migrations made, as opposed to those of an inbox. finish.sql fills it.
CREATE TABLE tide.status_views (view_name name PRIMARY KEY);

-- What each kind of role is granted, as the middle of a GRANT statement.
CREATE FUNCTION tide._privileges() RETURNS TABLE (kind text, privilege text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT k.kind, 'EXECUTE ON FUNCTION ' || p.oid::regprocedure
    FROM pg_proc p, unnest('{publish,consume,admin}'::text[]) AS k(kind)
    WHERE p.pronamespace = 'tide'::regnamespace AND CASE k.kind
        WHEN 'publish' THEN p.proname IN ('outbox_publish', 'outbox_publish_batch')
        WHEN 'consume' THEN p.proname IN ('poll_outbox', 'commit_offset', 'extend_lease', 'consumer_heartbeat',
                                          'consumer_lag', '_outboxes_to_consume')
        ELSE p.proname NOT LIKE '\_%' OR p.provolatile = 'i'
             OR p.proname IN (SELECT function_name FROM tide.admin_helpers)
             OR p.oid IN (SELECT d.refobjid FROM tide.status_views v
                          JOIN pg_rewrite r ON r.ev_class = to_regclass(format('tide.%I', v.view_name))
                          JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
                                          AND d.refclassid = 'pg_proc'::regclass) END
    UNION ALL
    SELECT 'admin', format('SELECT ON tide.%I', view_name) FROM tide.status_views
    UNION ALL
    VALUES ('publish', 'INSERT ON tide.tide_outbox_messages'), ('admin', 'INSERT ON tide.tide_outbox_messages'),
           ('consume', 'SELECT ON tide.outbox_delta_rows')
$$;

-- Grants a role what it is due now, and revokes what it had only as p_former.
CREATE FUNCTION tide._set_privileges(p_role regrole, p_is_admin boolean, p_former text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_name name := pg_get_userbyid(p_role);
    v_kinds text[] := array_remove(ARRAY[
        CASE WHEN p_is_admin THEN 'admin' END,
        (SELECT 'publish' FROM tide.outboxes WHERE v_name = ANY (publishers) LIMIT 1),
        (SELECT 'consume' FROM tide.outboxes WHERE v_name = ANY (consumers) LIMIT 1)], NULL);
    v record;
BEGIN
    IF v_name = current_user THEN
        RETURN;
    END IF;
    FOR v IN
        SELECT privilege, bool_or(kind = ANY (v_kinds)) AS is_due FROM tide._privileges()
        WHERE kind = ANY (v_kinds || p_former) GROUP BY privilege
    LOOP
        EXECUTE format(CASE WHEN v.is_due THEN 'GRANT %s TO %s' ELSE 'REVOKE %s FROM %s' END, v.privilege, p_role);
    END LOOP;
    PERFORM tide._share_inboxes(p_role);
    IF cardinality(v_kinds) > 0 THEN
        EXECUTE format('GRANT USAGE ON SCHEMA tide TO %s', p_role);
    ELSIF NOT EXISTS (
        -- It may have been given an inbox, or something by hand.
        SELECT FROM (SELECT relacl FROM pg_class WHERE relnamespace = 'tide'::regnamespace
                     UNION ALL SELECT proacl FROM pg_proc WHERE pronamespace = 'tide'::regnamespace) objects(acl),
                    aclexplode(objects.acl) a
        WHERE a.grantee = p_role
    ) THEN
        EXECUTE format('REVOKE USAGE ON SCHEMA tide FROM %s', p_role);
    END IF;
END $$;

-- Whether the role has been granted anything here. A listed name without it is a dropped role's.
CREATE FUNCTION tide._is_grantee(p_role regrole) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (SELECT FROM pg_namespace n, aclexplode(n.nspacl) a WHERE n.nspname = 'tide' AND a.grantee = p_role)
$$;

-- p_kind is 'publish', 'consume' or 'admin'; the last takes no outbox.
CREATE FUNCTION tide._change_right(p_role text, p_kind text, p_outbox integer, p_granted boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_role regrole := tide._role(p_role);
    v_name name := p_role;
    v_added name[] := CASE WHEN p_granted THEN ARRAY[v_name] END;
BEGIN
    -- Two GRANTs on one object at once would fail.
    PERFORM pg_advisory_xact_lock(tide._lock_class() - 12, 0);
    IF NOT tide._is_grantee(v_role) THEN
        UPDATE tide.outboxes SET publishers = array_remove(publishers, v_name), consumers = array_remove(consumers, v_name)
        WHERE v_name = ANY (publishers || consumers);
    END IF;
    IF p_kind = 'publish' THEN
        UPDATE tide.outboxes SET publishers = array_remove(publishers, v_name) || v_added WHERE id = p_outbox;
    ELSIF p_kind = 'consume' THEN
        UPDATE tide.outboxes SET consumers = array_remove(consumers, v_name) || v_added WHERE id = p_outbox;
    END IF;
    PERFORM tide._set_privileges(
        v_role, CASE p_kind WHEN 'admin' THEN p_granted ELSE v_role IN (SELECT tide._admins()) END, p_kind);
END $$;

CREATE FUNCTION tide.grant_publish(p_role text, p_outbox text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._change_right(p_role, 'publish', tide._outbox_id(p_outbox), true)
$$;

CREATE FUNCTION tide.revoke_publish(p_role text, p_outbox text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._change_right(p_role, 'publish', tide._outbox_id(p_outbox), false)
$$;

CREATE FUNCTION tide.grant_consume(p_role text, p_outbox text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._change_right(p_role, 'consume', tide._outbox_id(p_outbox), true)
$$;

CREATE FUNCTION tide.revoke_consume(p_role text, p_outbox text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._change_right(p_role, 'consume', tide._outbox_id(p_outbox), false)
$$;

CREATE FUNCTION tide.grant_admin(p_role text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._change_right(p_role, 'admin', NULL, true)
$$;

CREATE FUNCTION tide.revoke_admin(p_role text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._change_right(p_role, 'admin', NULL, false)
$$;
