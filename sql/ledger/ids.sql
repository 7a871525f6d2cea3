-- Keeping message ids from being used twice.
--
-- A promotion, a restore or a disk's snapshot takes the sequence back, and receivers would drop new
-- messages as repeats. From inside, some of those look like any restart. So ids jump after each.

CREATE OR REPLACE FUNCTION tide._last_drawn_id() RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT last_value - (NOT is_called)::integer FROM tide.message_ids);
END $$;

CREATE OR REPLACE FUNCTION tide._timeline() RETURNS bigint LANGUAGE sql
RETURN ('x' || left(pg_walfile_name(pg_current_wal_insert_lsn()), 8))::bit(32)::bigint;

-- Changes with the timeline, with each start of the server, when the sequence is made or restarted, and when the
-- tables are emptied, as they are before rows and sequences are loaded from a dump.
CREATE OR REPLACE FUNCTION tide._ids_home() RETURNS bigint LANGUAGE sql
RETURN hashtextextended(left(pg_walfile_name(pg_current_wal_insert_lsn()), 8) COLLATE "C",
                        (date_part('epoch', pg_postmaster_start_time()) * 1000000)::bigint
                        + pg_relation_filenode('tide.message_ids')::bigint + pg_relation_filenode('tide.signing_key')::bigint);

-- Inlined into every publish, which calls _leave_used_ids before it draws an id unless this is true.
CREATE OR REPLACE FUNCTION tide._ids_are_at_home() RETURNS boolean LANGUAGE sql
RETURN (pg_sequence_last_value('tide.ids_home') = tide._ids_home()) IS TRUE;

-- Jumps to the clock, so that two restores of one backup do not land on the same ids.
CREATE OR REPLACE FUNCTION tide._leave_used_ids(p_in_any_case boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_last bigint;
    v_clock bigint;
BEGIN
    -- One at a time, or a slower one could set the sequence back. Only the owner can take this lock, and
    -- the error below frees it without waiting for the caller's transaction.
    LOCK TABLE tide.canary IN SHARE UPDATE EXCLUSIVE MODE;
    v_last := tide._last_drawn_id();
    v_clock := extract(epoch FROM clock_timestamp() - '2020-01-01 00:00+00') * 1000000;
    -- Without a home this is a new database, or a copy that left the sequences behind.
    IF p_in_any_case OR coalesce(pg_sequence_last_value('tide.ids_home') <> tide._ids_home(),
                                 (SELECT table_oid <> 'tide.messages'::regclass FROM tide.sequencer) OR tide._highest_id() > v_last) THEN
        PERFORM setval('tide.message_ids', CASE
            WHEN greatest(v_last, tide._highest_id()) < v_clock + 10000000 THEN greatest(v_clock, v_last + 10000, tide._highest_id() + 10000)
            ELSE greatest(v_last, tide._highest_id()) + 1000000000 + (random() * 10000000000)::bigint END);
    END IF;
    PERFORM setval('tide.ids_home', tide._ids_home());
    RAISE SQLSTATE 'TD000';
EXCEPTION WHEN SQLSTATE 'TD000' THEN
    NULL;
END $$;

-- The highest id that the data shows to be in use.
CREATE OR REPLACE FUNCTION tide._highest_id() RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN (SELECT greatest(max((tide._newest_message(o.id)).id), max((SELECT max(max_id) FROM tide.ledger WHERE outbox_id = o.id AND max_id >= 0)),
                            (tide._audit()).drawn_id, 0)
            FROM tide.outboxes o);
END $$;

-- Records which cluster, database and timeline this is. Returns whether that has changed.
CREATE OR REPLACE FUNCTION tide._note_cluster(p_epoch bigint, p_system_id text, p_timeline bigint) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_database oid := (SELECT oid FROM pg_database WHERE datname = current_database());
    v_table oid := 'tide.messages'::regclass;
    v_known tide.sequencer;
    v_is_same boolean;
    v_audit tide.audit;
BEGIN
    PERFORM tide._hold_epoch(p_epoch), set_config('synchronous_commit', 'local', true);
    SELECT * INTO v_known FROM tide.sequencer;
    v_is_same := (v_known.system_id, v_known.database_oid, v_known.table_oid) = (p_system_id, v_database, v_table);
    IF NOT (v_is_same IS NOT FALSE AND tide._ids_are_at_home()) THEN
        PERFORM tide._leave_used_ids(v_is_same IS FALSE OR (v_known.timeline <> p_timeline) IS TRUE);
    END IF;
    IF v_is_same AND v_known.timeline = p_timeline THEN
        RETURN false;
    END IF;
    UPDATE tide.sequencer SET system_id = p_system_id, timeline = p_timeline, database_oid = v_database, table_oid = v_table;
    IF v_known.system_id IS NULL THEN
        RETURN false;
    ELSIF v_is_same THEN
        UPDATE tide.sequencing SET promoted_at = now();
    ELSE
        UPDATE tide.sequencer SET foreign_batch = (SELECT batch FROM tide._mark());
        PERFORM tide._ask_for_repair(p_epoch, 'the database was restored or copied from another');
        -- Another cluster's transaction ids and LSNs mean nothing here.
        v_audit := tide._hold_audit();
        v_audit.gaps := ARRAY(SELECT ROW(ids, tide._writers(), true, NULL)::tide.gap FROM unnest(v_audit.gaps));
        PERFORM tide._store_audit(v_audit);
    END IF;
    RETURN true;
END $$;

CREATE OR REPLACE FUNCTION tide._note_cluster(p_epoch bigint) RETURNS boolean
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._note_cluster(p_epoch, system_identifier::text, tide._timeline()) FROM pg_control_system()
$$;
