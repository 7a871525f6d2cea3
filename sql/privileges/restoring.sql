-- Closing what PostgreSQL opens by default, and giving rights back after a restore without privileges.

-- Each object of ours, as GRANT names it. Inboxes' tables and views are the application's to share.
CREATE OR REPLACE FUNCTION tide._our_objects() RETURNS TABLE (identity text, object text, owner oid, acl aclitem[])
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'schema ' || oid, 'SCHEMA tide', nspowner, nspacl FROM pg_namespace WHERE nspname = 'tide'
    UNION ALL
    SELECT 'relation ' || oid, 'TABLE ' || oid::regclass, relowner, relacl FROM pg_class
    WHERE relnamespace = 'tide'::regnamespace
      AND CASE relkind WHEN 'S' THEN regexp_replace(relname, '_id_seq$', '') ELSE relname END
          IN (SELECT tide._ours('table') UNION ALL SELECT tide._ours('view'))
    UNION ALL
    SELECT 'function ' || oid, CASE prokind WHEN 'p' THEN 'PROCEDURE ' ELSE 'FUNCTION ' END || oid::regprocedure,
           proowner, coalesce(proacl, acldefault('f', proowner)) FROM pg_proc
    WHERE pronamespace = 'tide'::regnamespace AND (proname IN (SELECT tide._ours('function')) OR proname ~ '^_publish_row_[0-9]+$')
    UNION ALL
    SELECT 'type ' || oid, 'TYPE ' || oid::regtype, typowner, coalesce(typacl, acldefault('T', typowner)) FROM pg_type
    WHERE typnamespace = 'tide'::regnamespace AND typname ~ '^_may_(publish|consume)_[0-9]+$'
$$;

-- Revokes everything on an object from p_roles, where 0 is PUBLIC, or else from all but its owner.
CREATE OR REPLACE FUNCTION tide._take_back(p_object text, p_owner oid, p_acl aclitem[], p_roles oid[] DEFAULT NULL)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_roles text := (SELECT string_agg(DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, ', ')
                     FROM aclexplode(p_acl) WHERE grantee <> p_owner AND (grantee = ANY (p_roles)) IS NOT FALSE);
BEGIN
    IF v_roles IS NOT NULL THEN
        EXECUTE format('REVOKE ALL ON %s FROM %s CASCADE', p_object, v_roles);
    END IF;
END $$;

-- What nobody may have: EXECUTE or an outbox's right as PUBLIC, and anything on the signing key.
CREATE OR REPLACE FUNCTION tide._forbidden_grants() RETURNS TABLE (object text, owner oid, acl aclitem[], grantee oid)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT DISTINCT ON (o.object, a.grantee) o.object, o.owner, o.acl, a.grantee FROM tide._our_objects() o, aclexplode(o.acl) a
    WHERE a.grantee <> o.owner AND (o.object = 'TABLE tide.signing_key' OR (a.grantee = 0 AND o.object ~ '^(FUNCTION|PROCEDURE|TYPE)'))
$$;

-- Those to whom ALTER DEFAULT PRIVILEGES gives something on what the owner makes.
CREATE OR REPLACE FUNCTION tide._default_grantees() RETURNS oid[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT ARRAY(SELECT DISTINCT a.grantee FROM pg_namespace n JOIN pg_default_acl d ON d.defaclrole = n.nspowner, aclexplode(d.defaclacl) a
                 WHERE n.nspname = 'tide' AND d.defaclnamespace IN (0, n.oid) AND a.grantee <> n.nspowner)
$$;

-- What tide.grants should hold. Its row of the kind 'home' tells when the objects have been made anew.
CREATE OR REPLACE FUNCTION tide._grants_in_force() RETURNS SETOF tide.grants
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT kind, object_id, pg_get_userbyid(role), role::oid FROM tide._grantees()
    UNION ALL
    SELECT 'home', 0, to_regprocedure('tide.grant_admin(text)')::oid::text::name, 0::oid
$$;

-- A restore makes every object anew: default privileges apply to them, and their own may not come along.
CREATE OR REPLACE FUNCTION tide._rights_are_lost() RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH noted AS (SELECT kind, object_id, role_name FROM tide.grants),
         found AS (SELECT kind, object_id, role_name FROM tide._grants_in_force()),
         differing AS ((TABLE noted EXCEPT TABLE found) UNION ALL (TABLE found EXCEPT TABLE noted))
    SELECT tide._is_open()
        OR EXISTS (SELECT FROM noted WHERE has_type_privilege('public', to_regtype(tide._right_name(kind, object_id))::oid, 'USAGE'))
        OR (EXISTS (SELECT FROM noted WHERE kind = 'home' AND noted NOT IN (SELECT found FROM found))
            AND (EXISTS (SELECT FROM differing WHERE kind <> 'home')
                 OR EXISTS (SELECT FROM tide._our_objects() o, aclexplode(o.acl) a WHERE a.grantee = ANY (tide._default_grantees()))))
$$;

CREATE OR REPLACE FUNCTION tide._note_grants() RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM tide.grants g WHERE NOT EXISTS (SELECT FROM tide._grants_in_force() found WHERE found = g);
    INSERT INTO tide.grants SELECT * FROM tide._grants_in_force() EXCEPT TABLE tide.grants ON CONFLICT DO NOTHING;
$$;

-- For the relay, so that the copy also follows renames, and grants and revokes made by hand.
CREATE OR REPLACE FUNCTION tide._follow_grants() RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF ARRAY(SELECT g FROM tide.grants g ORDER BY 1) <> ARRAY(SELECT g FROM tide._grants_in_force() g ORDER BY 1) THEN
        PERFORM tide._lock_privileges();
        PERFORM tide._note_grants() WHERE NOT tide._rights_are_lost();
    END IF;
    RETURN 0;
END $$;

-- Puts in force the rights that tide.grants lists and PostgreSQL's privileges cannot hold: all of them
-- if those were lost, and the ones that release 0.1.0 kept by name. A role gets its right only if it is
-- known to be the same role. Returns what it did and what it left.
CREATE OR REPLACE FUNCTION tide._restore_rights() RETURNS SETOF text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_lost boolean := tide._rights_are_lost();
    v_found tide.grants[] := ARRAY(SELECT g FROM tide._grants_in_force() g);
    v_defaults oid[] := tide._default_grantees();
    -- A dump that brought its privileges says better than the copy who has a right. Without them our
    -- functions would be open, unless default privileges close every function.
    v_has_own boolean := NOT tide._is_open() AND (
        EXISTS (SELECT FROM unnest(v_found) WHERE kind <> 'home' AND role_id <> ALL (v_defaults))
        OR NOT EXISTS (SELECT FROM pg_default_acl WHERE pg_get_userbyid(defaclrole) = current_user AND defaclobjtype = 'f'
                       AND defaclnamespace = 0 AND 0 <> ALL (SELECT (aclexplode(defaclacl)).grantee)));
    v record;
BEGIN
    IF v_lost THEN
        PERFORM tide._take_back(o.object, o.owner, o.acl, 0::oid || v_defaults) FROM tide._our_objects() o;
        PERFORM tide._revoke_defaults(tide._inbox_rows(i)::regclass, 'ALL'),
                CASE WHEN NOT i.tracked THEN tide._revoke_defaults(tide._inbox_table(i), 'TRIGGER') END
        FROM tide.inboxes i WHERE tide._inbox_table(i) IS NOT NULL;
        FOR v IN SELECT tide._inbox_views(i) AS views FROM tide.inboxes i WHERE tide._inbox_views(i) IS NOT NULL LOOP
            EXECUTE format('REVOKE ALL ON %s FROM PUBLIC', v.views);
        END LOOP;
        RETURN NEXT 'The schema had lost its privileges. Took back what PUBLIC and default privileges had on it. '
                    'Grant again any right that is still missing.';
    END IF;
    FOR v IN
        SELECT g.*, kept.role_id IS NOT NULL AS was_kept,
               coalesce(kept.role_id, CASE WHEN NOT (v_lost AND v_has_own) THEN r.oid END) AS role,
               format('tide.grant_%s(%s)', g.kind, concat_ws(', ', quote_literal(g.role_name), quote_literal(coalesce(o.name, i.name)))) AS call
        FROM tide.grants g
        LEFT JOIN unnest(v_found) kept ON (kept.kind, kept.object_id, kept.role_name) = (g.kind, g.object_id, g.role_name)
        LEFT JOIN pg_roles r ON (r.oid, r.rolname) = (g.role_id, g.role_name)
        LEFT JOIN tide.outboxes o ON g.kind IN ('publish', 'consume') AND o.id = g.object_id AND o.name IS NOT NULL
        LEFT JOIN tide.inboxes i ON g.kind = 'inbox' AND i.id = g.object_id AND tide._inbox_table(i) IS NOT NULL
        WHERE CASE WHEN o.id IS NOT NULL THEN v_lost OR to_regtype(tide._right_name(g.kind, o.id)) IS NULL
                   ELSE v_lost AND (g.kind = 'admin' OR i.id IS NOT NULL) END
        ORDER BY call
    LOOP
        IF v.role IS NULL THEN
            RETURN NEXT format('Gave role "%s" no right, since it may not be the role that had it, or have lost it since. To give it: SELECT %s;', v.role_name, v.call);
        ELSE
            PERFORM tide._set_right(v.role, v.kind, v.object_id, true);
            RETURN QUERY SELECT format('Gave back %s.', v.call) WHERE v_lost AND NOT v.was_kept;
        END IF;
    END LOOP;
END $$;

-- Stream tables whose function anybody may call, or we may not, and the statements that mend that. Only
-- its owner can run them.
CREATE OR REPLACE FUNCTION tide._unconfined_stream_tables() RETURNS TABLE (name text, creator regrole, remedy text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT s.name, p.proowner::regrole,
           format('REVOKE ALL ON FUNCTION %1$s FROM PUBLIC; GRANT EXECUTE ON FUNCTION %1$s TO %2$s WITH GRANT OPTION;',
                  p.oid::regprocedure, ours.nspowner::regrole)
    FROM tide.stream_tables s
    JOIN pg_namespace n ON n.nspname = s.schema_name
    JOIN pg_proc p ON p.pronamespace = n.oid AND p.proname = s.table_name || '_refresh' AND p.pronargs = 0,
         pg_namespace ours
    WHERE ours.nspname = 'tide' AND (has_function_privilege('public', p.oid, 'EXECUTE')
                                     OR NOT has_function_privilege(ours.nspowner, p.oid, 'EXECUTE WITH GRANT OPTION'))
$$;
