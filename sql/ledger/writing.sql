-- How the sequencer writes the ledger, which records the order in which the WAL announced the rows.

-- In PL/pgSQL, which keeps its plan: every poll that reaches the head asks.
CREATE OR REPLACE FUNCTION tide._sequencer_is_running() RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN EXISTS (SELECT FROM (SELECT pid FROM tide.advisory_locks WHERE class = tide._lock_class() AND key = 1 OFFSET 0) held
                   WHERE tide._may_be_a_relay(pid));
END $$;

-- Each outbox's last entry. It goes by the ledger itself: the WAL can announce an outbox before
-- snapshots see it, and a copy may leave the sequence of their numbers behind.
CREATE OR REPLACE FUNCTION tide._last_entries() RETURNS SETOF tide.ledger
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off AS $$
    WITH RECURSIVE last AS (
        (SELECT * FROM tide.ledger ORDER BY outbox_id DESC, last_position DESC LIMIT 1)
        UNION ALL
        SELECT before.* FROM last, LATERAL (SELECT * FROM tide.ledger WHERE outbox_id < last.outbox_id
                                            ORDER BY outbox_id DESC, last_position DESC LIMIT 1) before
    )
    SELECT * FROM last
$$;

-- The last batch, and how far it took the WAL. The LSN is NULL while the table is the source.
CREATE OR REPLACE FUNCTION tide._mark(OUT batch bigint, OUT lsn pg_lsn, OUT ordinal bigint)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce(later.batch, s.batch), CASE WHEN s.mark_lsn IS NOT NULL THEN coalesce(later.mark_lsn, s.mark_lsn) END,
           coalesce(later.mark_ordinal, s.mark_ordinal)
    FROM tide.sequencer s
    LEFT JOIN LATERAL (SELECT * FROM tide.ledger l WHERE l.batch > s.batch ORDER BY l.batch DESC LIMIT 1) later ON true
$$;

-- A sequencer that has gone may leave backends that hold the slot or the sequencer's row. This and
-- _take_over run on the connection that holds the sequencer's lock, so that a former owner cannot.
CREATE OR REPLACE FUNCTION tide._end_sequencer_backends() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_pid integer;
BEGIN
    FOR v_pid IN
        SELECT pid FROM pg_stat_activity
        WHERE datname = current_database() AND application_name IN ('pg-tide ledger', 'pg-tide stream')
    LOOP
        BEGIN
            PERFORM pg_terminate_backend(v_pid);
        EXCEPTION WHEN insufficient_privilege THEN
            NULL; -- Another role's. If it does hold the slot, starting the stream will say so.
        END;
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION tide._take_over(p_owner text) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '2s' AS $$
DECLARE
    v_epoch bigint;
BEGIN
    PERFORM tide._require_rows(), tide._end_sequencer_backends();
    UPDATE tide.sequencer SET epoch = epoch + 1, owner = p_owner RETURNING epoch INTO v_epoch;
    RETURN v_epoch;
END $$;

-- Makes a takeover wait for this transaction, or fails if one has happened.
CREATE OR REPLACE FUNCTION tide._hold_epoch(p_epoch bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM FROM tide.sequencer WHERE epoch = p_epoch FOR SHARE;
    IF NOT FOUND THEN
        RAISE EXCEPTION 'another relay has taken over the sequencer' USING ERRCODE = 'TD001';
    END IF;
END $$;

-- For whatever writes the ledger. A restored row may have the epoch of the relay that is running.
CREATE OR REPLACE FUNCTION tide._fence(p_epoch bigint) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM FROM tide.sequencer WHERE epoch = p_epoch AND table_oid = 'tide.messages'::regclass FOR SHARE;
    IF NOT FOUND THEN
        PERFORM tide._hold_epoch(p_epoch);
        RAISE EXCEPTION 'the database was restored under the sequencer' USING ERRCODE = 'TD001';
    END IF;
END $$;

CREATE OR REPLACE FUNCTION tide._has_synchronous_standby() RETURNS boolean LANGUAGE sql STABLE
RETURN current_setting('synchronous_standby_names') <> '';

CREATE OR REPLACE FUNCTION tide._announce(p_outbox_ids integer[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._notify('tide_outbox_new', name) FROM tide.outboxes
    WHERE id = ANY (p_outbox_ids) AND name IS NOT NULL;
END $$;

-- Appends one batch without waiting for the disk. Entry n lists the elements p_starts[n] to
-- p_ends[n] of the last three arrays. Returns whether readers are waiting for a standby, in which
-- case the sequencer flushes at once.
CREATE OR REPLACE FUNCTION tide._append(
    p_epoch bigint, p_batch bigint, p_mark_lsn pg_lsn, p_mark_ordinal bigint,
    p_outbox_ids integer[], p_first_positions bigint[], p_starts integer[], p_ends integer[],
    p_min_ids bigint[], p_max_ids bigint[], p_newest timestamptz[],
    p_ids bigint[], p_lsns pg_lsn[], p_xids bigint[]
) RETURNS boolean LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_outbox integer;
    v_first bigint;
BEGIN
    PERFORM tide._fence(p_epoch), set_config('synchronous_commit', 'off', true);
    SELECT e.outbox_id, min(e.first) INTO v_outbox, v_first FROM unnest(p_outbox_ids, p_first_positions) AS e(outbox_id, first)
    GROUP BY e.outbox_id HAVING min(e.first) <> tide._head(e.outbox_id) + 1;
    IF FOUND THEN
        RAISE EXCEPTION 'position % of outbox number % does not continue the ledger', v_first, v_outbox USING ERRCODE = 'TD002';
    END IF;
    INSERT INTO tide.ledger (outbox_id, first_position, last_position, min_id, max_id, newest_at,
                             batch, mark_lsn, mark_ordinal, ids, lsns, xids)
    SELECT e.outbox_id, e.first_position, e.first_position + e.stop - e.start, e.min_id, e.max_id, e.newest,
           p_batch, p_mark_lsn, p_mark_ordinal,
           p_ids[e.start:e.stop], p_lsns[e.start:e.stop], p_xids[e.start:e.stop]
    FROM unnest(p_outbox_ids, p_first_positions, p_starts, p_ends, p_min_ids, p_max_ids, p_newest)
        AS e(outbox_id, first_position, start, stop, min_id, max_id, newest);
    PERFORM tide._announce(p_outbox_ids);
    RETURN tide._has_synchronous_standby();
END $$;

-- The synchronous commit that precedes a confirmation of the slot. It must not notify: NOTIFY holds
-- a cluster-wide lock for as long as the commit waits for a standby.
CREATE OR REPLACE FUNCTION tide._flush(p_epoch bigint, p_batch bigint, p_mark_lsn pg_lsn, p_mark_ordinal bigint)
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._fence(p_epoch);
    UPDATE tide.sequencer SET batch = greatest(batch, p_batch), mark_lsn = p_mark_lsn, mark_ordinal = p_mark_ordinal;
END $$;

-- Called once _flush has returned. A commit whose wait for the standby was cancelled is visible
-- too, so visibility alone does not show that it was replicated.
CREATE OR REPLACE FUNCTION tide._release(p_epoch bigint, p_batch bigint, p_outbox_ids integer[])
RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._fence(p_epoch), set_config('synchronous_commit', 'off', true);
    UPDATE tide.sequencer SET replicated_batch = p_batch WHERE replicated_batch < p_batch;
    IF tide._has_synchronous_standby() THEN
        PERFORM tide._announce(p_outbox_ids);
    END IF;
END $$;
