-- Publishers, consumers and administrators.
--
-- PostgreSQL's privileges are the only authority. Those on an outbox's two types say where a role may
-- publish and consume (see caller.sql), and _set_privileges derives from them which calls it may make.

CREATE OR REPLACE FUNCTION tide._role(p_role text) RETURNS regrole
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

-- The roles that were themselves given a right on an outbox, in the order in which they were.
CREATE OR REPLACE FUNCTION tide._holders(p_kind text, p_outbox integer) RETURNS SETOF regrole
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT a.grantee::regrole FROM pg_type t, aclexplode(t.typacl) a
    WHERE t.oid = to_regtype(tide._right_name(p_kind, p_outbox)) AND a.grantee NOT IN (0, t.typowner)
$$;

-- Every right in force. object_id is the outbox's or the inbox's number, and 0 for an administrator.
CREATE OR REPLACE FUNCTION tide._grantees() RETURNS TABLE (kind text, object_id integer, role regrole)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    SELECT 'admin', 0, tide._admins()
    UNION SELECT kind, o.id, tide._holders(kind, o.id) FROM tide.outboxes o, unnest('{publish,consume}'::text[]) kind
    UNION SELECT 'inbox', i.id, unnest(tide._inbox_workers(i))::regrole FROM tide.inboxes i
$$;

-- Private functions that administrators need, because a call that runs with their rights uses them.
CREATE OR REPLACE FUNCTION tide._admin_helpers() RETURNS name[] LANGUAGE sql IMMUTABLE
RETURN '{_require_read_committed, _raise_unknown, _require_rows,
         _feeds, _outbox_to_feed, _outbox_number, _table_tree, _check_feeding_table, _lock_feeding_table, _check_may_read, _orphaned_triggers,
         _columns, _table_library, _find_column, _find_header_columns, _choose_settings, _check_columns, _tell_settings,
         _column_default, _constant_default, _is_partition_key, _unique_keys, _tells_rows_apart, _find_id_columns, _kept_columns,
         _check_found_payload, _unset_condition, _check_skipped_rows,
         _attachment, _reserve_row_ids, _save_attachment, _forget_lost_feeds, _row_trigger_changes, _set_row_triggers, _take_triggers_off,
         _row_value, _row_content, _unsent_condition, _row_order, _publish_existing_rows, _publish_row, _note_changes_feed,
         _stamp_expression, _check_stamps, _stamp_row, _set_stamp_function, _stamp_rows,
         _row_as_json, _publish_change, _outbox_for_changes, _publish_inserted, _publish_table,
         _create_stream_table, _register_stream_table, _unregister_stream_table, _stream_table, _configure_stream_table,
         _equip_stream_table, _fill_stream_table, _take_back, _ours, _installed, _capture, _captured, _captured_places, _capture_triggers, _set_capture,
         _query_tree, _family, _alterable_types, _sources, _fingerprint, _clauses, _from_template, _uncovered, _hash_template, _put_groups,
         _drop_groups, _key_operators, _plan_differential, _plan, _need_full_refresh, _terms, _avoid_rescans, _difference,
         _full_statement, _differential_statement, _note_refresh, _apply_changes}'::name[];

-- What each kind of role is granted, as the middle of a GRANT statement.
CREATE OR REPLACE FUNCTION tide._privileges() RETURNS TABLE (kind text, privilege text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET jit = off AS $$
    WITH views AS (SELECT to_regclass('tide.' || name) AS view FROM tide._ours('view') name)
    SELECT k.kind, 'EXECUTE ON ROUTINE ' || p.oid::regprocedure
    FROM pg_proc p, unnest('{publish,consume,admin}'::text[]) AS k(kind)
    WHERE p.pronamespace = 'tide'::regnamespace AND p.proname::text = ANY (ARRAY(SELECT tide._ours('function'))) AND CASE k.kind
        WHEN 'publish' THEN p.proname IN ('outbox_publish', 'outbox_publish_batch', 'outbox_publish_bytes', 'outbox_publish_as_definer',
                                          'outbox_schedule', 'outbox_cancel', 'wait_delivered')
        WHEN 'consume' THEN p.proname IN ('poll_outbox', 'poll_outbox_bytes', 'commit_offset', 'extend_lease', 'consumer_heartbeat',
                                          'consumer_lag', '_outboxes_to_consume', 'reject_message', 'wait_delivered')
        ELSE NOT starts_with(p.proname, '_') OR p.provolatile = 'i' OR p.proname = ANY (tide._admin_helpers())
             OR p.oid IN (SELECT d.refobjid FROM views
                          JOIN pg_rewrite r ON r.ev_class = view
                          JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = r.oid
                                          AND d.refclassid = 'pg_proc'::regclass) END
    UNION ALL
    SELECT 'admin', 'SELECT ON ' || view FROM views WHERE view IS NOT NULL
    UNION ALL
    VALUES ('publish', 'INSERT ON tide.tide_outbox_messages'), ('admin', 'INSERT ON tide.tide_outbox_messages'),
           ('publish', 'INSERT ON tide._definer_messages'), ('admin', 'INSERT ON tide._definer_messages'),
           ('publish', 'SELECT ON tide._definer_messages'), ('consume', 'SELECT ON tide.outbox_delta_rows')
$$;

-- Grants a role what it is due now, and revokes what it had only as p_former.
CREATE OR REPLACE FUNCTION tide._set_privileges(p_role regrole, p_is_admin boolean, p_former text DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_kinds text[] := ARRAY(SELECT kind FROM tide._grantees() WHERE role = p_role AND kind IN ('publish', 'consume')
                            UNION SELECT 'admin' WHERE p_is_admin);
    v record;
BEGIN
    IF pg_get_userbyid(p_role) = current_user THEN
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

-- p_kind is 'publish', 'consume', 'inbox' or 'admin'. The caller holds the lock on privileges.
CREATE OR REPLACE FUNCTION tide._set_right(p_role regrole, p_kind text, p_object integer, p_granted boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_right text := tide._right_name(p_kind, p_object);
    v_inbox text;
BEGIN
    IF p_kind = 'inbox' THEN
        SELECT name INTO v_inbox FROM tide.inboxes WHERE id = p_object FOR UPDATE;
        IF p_granted THEN
            PERFORM tide._share_inbox(tide._open_inbox(v_inbox), p_role, true);
            EXECUTE format('GRANT USAGE ON SCHEMA tide TO %s', p_role);
        ELSE
            PERFORM tide._reshare_inbox(tide._open_inbox(v_inbox), p_role, false);
        END IF;
    ELSIF p_kind <> 'admin' THEN
        IF to_regtype(v_right) IS NULL THEN
            EXECUTE format('CREATE DOMAIN %s AS boolean', v_right);
            PERFORM tide._take_back('TYPE ' || v_right, typowner, coalesce(typacl, acldefault('T', typowner)))
            FROM pg_type WHERE oid = to_regtype(v_right);
        END IF;
        EXECUTE format(CASE WHEN p_granted THEN 'GRANT USAGE ON TYPE %s TO %s' ELSE 'REVOKE USAGE ON TYPE %s FROM %s' END,
                       v_right, p_role);
    END IF;
    PERFORM tide._set_privileges(
        p_role, CASE p_kind WHEN 'admin' THEN p_granted ELSE p_role IN (SELECT tide._admins()) END, p_kind);
END $$;

CREATE OR REPLACE FUNCTION tide._change_right(p_role text, p_kind text, p_outbox integer, p_granted boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_role regrole := tide._role(p_role);
    v_line text;
BEGIN
    PERFORM tide._lock_privileges();
    -- Letting a role into the schema while PUBLIC may execute everything there would give it too much.
    FOR v_line IN SELECT * FROM tide._restore_rights() LOOP
        RAISE WARNING '%', v_line;
    END LOOP;
    PERFORM tide._set_right(v_role, p_kind, p_outbox, p_granted);
    PERFORM tide._note_grants();
END $$;

CREATE OR REPLACE FUNCTION tide._drop_rights(p_outbox integer) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_right regtype;
BEGIN
    DELETE FROM tide.grants WHERE kind IN ('publish', 'consume') AND object_id = p_outbox;
    FOREACH v_right IN ARRAY ARRAY[to_regtype(tide._right_name('publish', p_outbox)), to_regtype(tide._right_name('consume', p_outbox))] LOOP
        CONTINUE WHEN v_right IS NULL;
        EXECUTE format('DROP DOMAIN %s', v_right);
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION tide.grant_publish(p_role text, p_outbox text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT tide._change_right(p_role, 'publish', tide._outbox_id(p_outbox), true)
$$;

CREATE OR REPLACE FUNCTION tide.revoke_publish(p_role text, p_outbox text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT tide._change_right(p_role, 'publish', tide._outbox_id(p_outbox), false)
$$;

CREATE OR REPLACE FUNCTION tide.grant_consume(p_role text, p_outbox text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT tide._change_right(p_role, 'consume', tide._outbox_id(p_outbox), true)
$$;

CREATE OR REPLACE FUNCTION tide.revoke_consume(p_role text, p_outbox text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT tide._change_right(p_role, 'consume', tide._outbox_id(p_outbox), false)
$$;

CREATE OR REPLACE FUNCTION tide.grant_admin(p_role text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT tide._change_right(p_role, 'admin', NULL, true)
$$;

CREATE OR REPLACE FUNCTION tide.revoke_admin(p_role text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT tide._change_right(p_role, 'admin', NULL, false)
$$;
