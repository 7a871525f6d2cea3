-- The table as the ledger's source: by choice, or standing in while there is no usable slot.
--
-- The sequencer's mark is NULL meanwhile. Each step lists, in id order, what its snapshot sees.

-- Gives the table the ledger. Until a step hands it back, every start makes a new slot.
CREATE OR REPLACE FUNCTION tide._ask_for_repair(p_epoch bigint, p_reason text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._hold_epoch(p_epoch), set_config('synchronous_commit', 'local', true);
    UPDATE tide.sequencer
    SET batch = (SELECT m.batch + 1 FROM tide._mark() m), mark_lsn = NULL, mark_ordinal = 0, repair_reason = p_reason;
    UPDATE tide.sequencing SET stand_in_began_at = clock_timestamp();
END $$;

CREATE OR REPLACE FUNCTION tide._first_row_from(p_id bigint) RETURNS bigint
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN (SELECT min((SELECT id FROM tide.messages WHERE outbox_id = o.id AND id >= p_id ORDER BY id LIMIT 1)) FROM tide.outboxes o);
END $$;

-- Where a step ends that looks at p_limit of the ids, after skipping to the first that may have a row.
CREATE OR REPLACE FUNCTION tide._step_end(p_ids int8multirange, p_limit bigint) RETURNS bigint
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_first bigint := tide._first_row_from(lower(p_ids));
BEGIN
    RETURN (SELECT first + p_limit - (through - width) - 1
            FROM (SELECT lower(run) AS first, width, sum(width) OVER (ORDER BY lower(run)) AS through
                  FROM unnest(p_ids * int8multirange(int8range(v_first, NULL))) run, least(upper(run) - lower(run), p_limit) width) runs
            WHERE through >= p_limit AND v_first IS NOT NULL ORDER BY first LIMIT 1);
END $$;

-- Appends, as one batch, the rows among the first p_limit open ids, or all; of each outbox, or of one. `seen` is
-- the snapshot that it looked in, and `looked_at` covers all that it sees unless there is `more`.
CREATE OR REPLACE FUNCTION tide._list_rows(
    p_audit tide.audit, p_limit bigint, p_in_old_snapshot boolean, p_outbox integer DEFAULT NULL,
    OUT batch bigint, OUT messages bigint, OUT listed int8multirange, OUT outboxes integer[], OUT more boolean, OUT seen pg_snapshot,
    OUT looked_at int8multirange
) LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_batch bigint := greatest((SELECT s.batch FROM tide.sequencer s), (SELECT max(l.batch) FROM tide.ledger l), p_audit.batch) + 1;
    v_xid bigint := pg_current_xact_id()::text::bigint;
    v_lsn pg_lsn := pg_current_wal_insert_lsn();
BEGIN
    WITH open AS MATERIALIZED (
        SELECT ids, coalesce((SELECT last FROM tide._step_end(ids, p_limit) last WHERE tide._first_row_from(last + 1) IS NOT NULL),
                             9223372036854775806) AS last
        FROM tide._open_ids(p_audit) ids
    ), found AS MATERIALIZED (
        SELECT o.id AS outbox_id, m.id, m.created_at, row_number() OVER (PARTITION BY o.id ORDER BY m.id) AS n
        FROM (SELECT ids * tide._span(1, last) AS ids FROM open OFFSET 0) step, tide.outboxes o, tide._rows_among(o.id, step.ids, NULL) m
        WHERE o.id = coalesce(p_outbox, o.id)
    ), stored AS (
        INSERT INTO tide.ledger (outbox_id, first_position, last_position, min_id, max_id, newest_at,
                                 batch, mark_lsn, mark_ordinal, repaired, ids, lsns, xids)
        SELECT outbox_id, tide._head(outbox_id) + min(n), tide._head(outbox_id) + max(n), min(id), max(id), max(created_at),
               v_batch, v_lsn, 0, p_in_old_snapshot, array_agg(id ORDER BY id),
               array_fill(v_lsn, ARRAY[count(*)::integer]), array_fill(v_xid, ARRAY[count(*)::integer])
        FROM found GROUP BY outbox_id, (n - 1) / 256
    )
    SELECT v_batch - (count(*) = 0)::integer, count(*), coalesce(range_agg(int8range(id, id, '[]')), '{}'),
           coalesce(array_agg(DISTINCT outbox_id), '{}'), (SELECT last < 9223372036854775806 FROM open), pg_current_snapshot(),
           (SELECT tide._span(1, last) FROM open)
    INTO batch, messages, listed, outboxes, more, seen, looked_at FROM found;
END $$;

-- From here on the WAL is the source again, without the transactions that p_seen sees.
CREATE OR REPLACE FUNCTION tide._hand_over(p_slot_start pg_lsn, p_seen pg_snapshot) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    UPDATE tide.sequencer
    SET batch = (SELECT m.batch + 1 FROM tide._mark() m), mark_lsn = p_slot_start, mark_ordinal = 0,
        publication_oid = (SELECT oid FROM pg_publication WHERE pubname = 'pg_tide'),
        repairs = repairs + (repair_reason IS NOT NULL)::integer,
        repaired_at = CASE WHEN repair_reason IS NOT NULL THEN now() END;
    UPDATE tide.sequencing SET handed_over = p_seen, stand_in_began_at = NULL;
$$;

-- One bounded step. With p_slot_start, the step that leaves nothing over hands the ledger to that slot;
-- every transaction that committed before its start must be visible by then. Otherwise a step with
-- nothing new to look at writes nothing.
--
-- Its commit waits for the disk, which makes the rows durable too. So it must not notify, which would
-- hold a cluster-wide lock meanwhile.
CREATE OR REPLACE FUNCTION tide._table_step(
    p_epoch bigint, p_slot_start pg_lsn, OUT batch bigint, OUT messages bigint, OUT outboxes integer[], OUT more boolean
) LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v tide.audit := tide._audit();
    v_step record;
BEGIN
    SELECT v.batch, 0, '{}'::integer[], false INTO batch, messages, outboxes, more;
    IF p_slot_start IS NULL AND NOT tide._has_news(v, NULL) AND EXISTS (SELECT FROM tide.sequencer WHERE epoch = p_epoch) THEN
        RETURN;
    END IF;
    PERFORM tide._fence(p_epoch);
    v := tide._hold_audit();
    PERFORM tide._check_settled_ids(v);
    IF (SELECT max(l.batch) FROM tide.ledger l) > v.batch THEN
        v_step := tide._take_in(v);
        v := v_step.p_audit;
        more := v_step.more;
    END IF;

    IF NOT more THEN
        v_step := tide._list_rows(v, 16384, false);
        SELECT v_step.batch, v_step.messages, v_step.outboxes, v_step.more INTO batch, messages, outboxes, more;
        v.gaps := ARRAY(
            SELECT ROW(ids * v_step.looked_at, ARRAY(SELECT writer FROM unnest(writers) writer
                                                     WHERE NOT pg_visible_in_snapshot(writer, v_step.seen)), false, NULL)::tide.gap
            FROM unnest(v.gaps)
            UNION ALL SELECT ROW(ids - v_step.looked_at, writers, is_due, lsn)::tide.gap FROM unnest(v.gaps));
        PERFORM tide._hand_over(p_slot_start, v_step.seen) WHERE p_slot_start IS NOT NULL AND NOT more;
        v := tide._note_drawn(v, v_step.listed);
        v.batch := batch;
    END IF;
    PERFORM tide._store_audit(v);
END $$;

CREATE OR REPLACE FUNCTION tide.set_sequencer(p_source text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    IF (p_source IN ('wal', 'table')) IS NOT TRUE THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('p_source is %s', quote_nullable(p_source)), HINT = 'Pass ''wal'' or ''table''.';
    END IF;
    PERFORM tide._require_rows();
    IF p_source <> (SELECT source FROM tide.sequencing) THEN
        PERFORM tide._ask_for_repair(tide._take_over('set_sequencer'), NULL);
        UPDATE tide.sequencing SET source = p_source;
    END IF;
END $$;

-- For tests without a relay. It sees its own transaction's messages too. Returns how many it sequenced.
CREATE OR REPLACE FUNCTION tide.sequence_now() RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_epoch bigint;
    v_step record;
    v_total bigint := 0;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._require_read_committed('sequence_now'), tide._require_rows();
    SELECT epoch INTO v_epoch FROM tide.sequencer, tide.sequencing WHERE source = 'table' AND mark_lsn IS NULL;
    IF NOT FOUND THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'sequence_now works only where the table is the sequencer''s source',
            HINT = 'In a test database, run `pg-tide init --sequencer table`.';
    END IF;
    PERFORM tide._note_cluster(v_epoch);
    LOOP
        v_step := tide._table_step(v_epoch, NULL);
        v_total := v_total + v_step.messages;
        PERFORM tide._announce(v_step.outboxes);
        EXIT WHEN NOT v_step.more;
    END LOOP;
    RETURN v_total;
END $$;
