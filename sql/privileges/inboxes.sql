-- Who may use an inbox. PostgreSQL's own privileges are the only record, so they follow a role
-- that is renamed, and a dump.

-- A worker is known by its right to update single columns of the private view.
CREATE OR REPLACE FUNCTION tide._inbox_workers(p_inbox tide.inboxes) RETURNS oid[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(array_agg(DISTINCT grantee), '{}') FROM pg_attribute, aclexplode(attacl)
    WHERE attrelid = to_regclass(tide._inbox_rows(p_inbox)) AND attname = 'processed_at' AND grantee <> 0
$$;

-- The calls that run with their caller's rights, and what they call. All are harmless without
-- rights on an inbox.
CREATE OR REPLACE FUNCTION tide._share_inbox_calls(p_role regrole, p_granted boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    EXECUTE format(
        '%s EXECUTE ON FUNCTION
             tide.inbox_claim, tide.inbox_mark_processed, tide.inbox_mark_failed, tide.replay_inbox_messages,
             tide.inbox_is_my_partition, tide.inbox_ordering_gaps, tide.inbox_health, tide.inbox_status,
             tide._inbox, tide._all_inboxes, tide._open_inbox, tide._open_inbox_with_retries, tide._inbox_rows,
             tide._inbox_table, tide._inbox_is_trusted, tide._check_inbox_is_trusted, tide._inbox_column_type,
             tide._inbox_heads, tide._claim_in_order, tide._claim_ids, tide._mark_inbox, tide._inbox_status, tide._inbox_insert,
             tide._expire_inbox, tide._check_range, tide._check_delay, tide._delay_after, tide._inbox_walk, tide._check_inbox_can_wait
         %s %s', CASE WHEN p_granted THEN 'GRANT' ELSE 'REVOKE' END, CASE WHEN p_granted THEN 'TO' ELSE 'FROM' END, p_role);
END $$;

-- Gives a role what it is due as a worker, as an administrator, or as both.
CREATE OR REPLACE FUNCTION tide._share_inbox(p_inbox tide.inboxes, p_role regrole, p_worker boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_admin boolean := p_role IN (SELECT tide._admins());
    -- During an upgrade the view may still be the previous release's.
    v_marks text := format('UPDATE (processed_at, retry_count, last_error%s)', CASE WHEN jsonb_exists(p_inbox.columns, 'retry_at') THEN ', retry_at' END);
BEGIN
    IF NOT (p_worker OR v_admin) THEN
        RETURN;
    END IF;
    EXECUTE format('GRANT %s ON %s TO %s', concat_ws(', ', 'SELECT, INSERT',
                   CASE WHEN p_worker THEN v_marks END, CASE WHEN v_admin THEN 'UPDATE, DELETE' END), tide._inbox_rows(p_inbox), p_role);
    IF tide._inbox_views(p_inbox) IS NOT NULL THEN
        -- FOR UPDATE needs the right to update some column.
        EXECUTE format('GRANT SELECT ON %s TO %s', tide._inbox_views(p_inbox), p_role);
        EXECUTE format('GRANT UPDATE (%I) ON %s TO %s', p_inbox.columns ->> 'processed_at', concat_ws(', ',
                       tide._inbox_object(p_inbox, '%s_pending'),
                       CASE WHEN p_inbox.aggregate_column IS NOT NULL THEN tide._inbox_object(p_inbox, 'next_%s') END), p_role);
    END IF;
    IF NOT p_inbox.tracked THEN
        EXECUTE format('GRANT SELECT, INSERT, UPDATE (processed_at, retry_count, %s) ON %s TO %s',
                       concat_ws(', ', quote_ident(p_inbox.columns ->> 'last_error'), quote_ident(p_inbox.columns ->> 'retry_at')), tide._inbox_table(p_inbox), p_role);
    END IF;
END $$;

-- Takes everything away, then gives back what is still due.
CREATE OR REPLACE FUNCTION tide._reshare_inbox(p_inbox tide.inboxes, p_role regrole, p_worker boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF pg_get_userbyid(p_role) <> current_user THEN
        EXECUTE format('REVOKE ALL ON %s FROM %s', concat_ws(', ', tide._inbox_rows(p_inbox), tide._inbox_views(p_inbox),
                       CASE WHEN NOT p_inbox.tracked THEN tide._inbox_table(p_inbox) END), p_role);
        PERFORM tide._share_inbox(p_inbox, p_role, p_worker);
    END IF;
END $$;

-- The inboxes' part of _set_privileges.
CREATE OR REPLACE FUNCTION tide._share_inboxes(p_role regrole) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.inboxes;
    v_admin boolean := p_role IN (SELECT tide._admins());
    v_worker boolean;
    v_needs_calls boolean := v_admin;
BEGIN
    FOR v IN SELECT * FROM tide.inboxes i WHERE tide._inbox_table(i) IS NOT NULL ORDER BY id FOR UPDATE LOOP
        v_worker := p_role::oid = ANY (tide._inbox_workers(v));
        v_needs_calls := v_needs_calls OR v_worker;
        IF v_admin THEN
            PERFORM tide._share_inbox(v, p_role, v_worker);
        ELSIF has_table_privilege(p_role, tide._inbox_rows(v), 'DELETE') THEN
            PERFORM tide._reshare_inbox(v, p_role, v_worker);
        END IF;
    END LOOP;
    IF v_needs_calls OR has_function_privilege(p_role, 'tide._open_inbox(text)', 'EXECUTE') THEN
        PERFORM tide._share_inbox_calls(p_role, v_needs_calls);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION tide.grant_inbox(p_role text, p_inbox text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT tide._change_right(p_role, 'inbox', (tide._inbox(p_inbox)).id, true)
$$;

CREATE OR REPLACE FUNCTION tide.revoke_inbox(p_role text, p_inbox text) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT tide._change_right(p_role, 'inbox', (tide._inbox(p_inbox)).id, false)
$$;

-- Takes back what ALTER DEFAULT PRIVILEGES gave on a new object: everything from PUBLIC, and
-- p_privileges from other roles.
CREATE OR REPLACE FUNCTION tide._revoke_defaults(p_object regclass, p_privileges text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_role regrole;
BEGIN
    EXECUTE format('REVOKE ALL ON %s FROM PUBLIC', p_object);
    FOR v_role IN SELECT DISTINCT grantee FROM pg_class, aclexplode(relacl) WHERE oid = p_object AND grantee <> relowner LOOP
        EXECUTE format('REVOKE %s ON %s FROM %s', p_privileges, p_object, v_role);
    END LOOP;
END $$;
