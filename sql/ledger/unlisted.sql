-- Finding the committed rows that the ledger lacks, at a cost that follows their number.
--
-- tide.audit has taken in the ledger up to a batch, and the ids drawn up to drawn_id. Those of them that
-- the ledger lacks are its gaps: rolled back, or not committed or sequenced yet. A gap is looked for in
-- the table only when a transaction that could own it has ended, and is forgotten when none is left. So
-- an open transaction holds back nothing but its own ids. All up to audited_id is settled.
--
-- The table source, the audit and every count of waiting messages go by this.

CREATE OR REPLACE FUNCTION tide._audit() RETURNS tide.audit
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off AS $$
BEGIN
    RETURN (SELECT a FROM tide.audit a ORDER BY step DESC LIMIT 1);
END $$;

-- Whoever changes it, or lists rows from the table, holds this lock.
CREATE OR REPLACE FUNCTION tide._hold_audit() RETURNS tide.audit
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off AS $$
BEGIN
    PERFORM FROM tide.audit ORDER BY step DESC LIMIT 1 FOR UPDATE;
    RETURN tide._audit();
END $$;

CREATE OR REPLACE FUNCTION tide._store_audit(p_audit tide.audit) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off AS $$
DECLARE
    -- Gaps that wait for the same transactions become one.
    v_gaps tide.gap[] := ARRAY(
        SELECT ROW(tide._union(ids), writers, is_due, lsn)::tide.gap FROM unnest(p_audit.gaps)
        WHERE NOT isempty(ids) AND (is_due OR writers <> '{}') GROUP BY writers, is_due, lsn);
BEGIN
    UPDATE tide.audit
    SET step = step + 1, drawn_id = p_audit.drawn_id, batch = p_audit.batch, trusted_batch = p_audit.trusted_batch, gaps = v_gaps,
        audited_id = least(p_audit.drawn_id, (SELECT min(lower(ids)) - 1 FROM unnest(v_gaps)))
    WHERE step = p_audit.step;
END $$;

-- Has the whole ledger and every row compared once more, in steps.
CREATE OR REPLACE FUNCTION tide._audit_afresh() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v tide.audit := tide._hold_audit();
BEGIN
    SELECT 0, 0, '{}'::tide.gap[], coalesce(max(batch), 0) INTO v.drawn_id, v.batch, v.gaps, v.trusted_batch FROM tide.ledger;
    PERFORM tide._store_audit(v);
END $$;

-- The other open transactions that have drawn a message id: nextval() keeps its lock until they end.
CREATE OR REPLACE FUNCTION tide._writers() RETURNS xid8[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_near bigint := pg_snapshot_xmax(pg_current_snapshot())::text::bigint;
BEGIN
    RETURN ARRAY(
        -- pg_locks has only the low 32 bits.
        SELECT (v_near + ((xid::text::bigint - v_near + 2147483648) & 4294967295) - 2147483648)::text::xid8
        FROM (SELECT transactionid AS xid, mode,
                     bool_or(relation = 'tide.message_ids'::regclass AND mode = 'RowExclusiveLock'
                             AND database = (SELECT oid FROM pg_database WHERE datname = current_database()))
                     OVER (PARTITION BY virtualtransaction) AS has_drawn
              FROM pg_locks WHERE pid IS DISTINCT FROM pg_backend_pid()) held
        WHERE has_drawn AND xid IS NOT NULL AND mode = 'ExclusiveLock' ORDER BY 1);
END $$;

-- Those of p_writers whose rows the calling statement cannot see.
CREATE OR REPLACE FUNCTION tide._still_open(p_writers xid8[]) RETURNS xid8[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN ARRAY(SELECT writer FROM unnest(p_writers) writer
                 WHERE NOT pg_visible_in_snapshot(writer, pg_current_snapshot()) AND writer IS DISTINCT FROM pg_current_xact_id_if_assigned());
END $$;

-- The ids in the batches after p_batch, in whole batches of about p_entries entries in all.
CREATE OR REPLACE FUNCTION tide._listed_after(
    p_batch bigint, p_entries bigint, OUT ids int8multirange, OUT messages bigint, OUT batch bigint, OUT more boolean
) LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    WITH entries AS MATERIALIZED (
        SELECT l.batch, l.min_id, l.max_id, l.ids, l.max_id - l.min_id + 1 = cardinality(l.ids) AS is_dense
        FROM tide.ledger l WHERE l.batch > p_batch ORDER BY l.batch FETCH FIRST (p_entries) ROWS WITH TIES
    )
    -- A canary has the id 0.
    SELECT (SELECT coalesce(range_agg(run), '{}') FROM entries e, LATERAL (
                SELECT int8range(e.min_id, e.max_id, '[]') WHERE e.is_dense
                UNION ALL SELECT int8range(id, id, '[]') FROM unnest(e.ids) id WHERE NOT e.is_dense) runs(run)
            WHERE e.max_id > 0) * '{[1,)}',
           coalesce(sum(cardinality(e.ids)) FILTER (WHERE e.min_id > 0), 0), coalesce(max(e.batch), p_batch), count(*) >= p_entries
    INTO ids, messages, batch, more FROM entries e;
END $$;

-- The ids that a row may have which the calling statement sees, and which the ledger lacks.
CREATE OR REPLACE FUNCTION tide._open_ids(p_audit tide.audit) RETURNS int8multirange
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT tide._union(ids) FROM unnest(p_audit.gaps) WHERE is_due OR tide._still_open(writers) <> writers)
        + int8multirange(int8range(p_audit.drawn_id + 1, NULL)) - (tide._listed_after(p_audit.batch, 9223372036854775806)).ids;
END $$;

-- An outbox's first rows among some ids, in id order. Inlined into its callers.
CREATE OR REPLACE FUNCTION tide._rows_among(p_outbox integer, p_ids int8multirange, p_limit bigint)
RETURNS TABLE (id bigint, created_at timestamptz) LANGUAGE sql STABLE AS $$
    SELECT m.* FROM unnest(p_ids) run,
    LATERAL (SELECT id, created_at FROM tide.messages
             WHERE outbox_id = p_outbox AND id BETWEEN lower(run) AND coalesce(upper(run) - 1, 9223372036854775807)
             ORDER BY id LIMIT p_limit) m
    LIMIT p_limit
$$;

-- Takes in the ids that were drawn since p_audit, of which p_listed are in the ledger now.
CREATE OR REPLACE FUNCTION tide._note_drawn(p_audit tide.audit, p_listed int8multirange) RETURNS tide.audit
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_drawn bigint := greatest(p_audit.drawn_id, tide._last_drawn_id(), upper(p_listed) - 1);
    v_missing int8multirange := tide._span(p_audit.drawn_id + 1, v_drawn) - p_listed;
BEGIN
    p_audit.gaps := ARRAY(SELECT ROW(ids - p_listed, writers, is_due, lsn)::tide.gap FROM unnest(p_audit.gaps) WHERE NOT ids <@ p_listed);
    -- The writers are read after the sequence, and the gap is due for those that ended in between.
    IF NOT isempty(v_missing) THEN
        p_audit.gaps := p_audit.gaps || ROW(v_missing, tide._writers(), true, NULL)::tide.gap;
    END IF;
    p_audit.drawn_id := v_drawn;
    RETURN p_audit;
END $$;

-- Takes in the next batches of the ledger. `more` says that there are others.
CREATE OR REPLACE FUNCTION tide._take_in(INOUT p_audit tide.audit, OUT more boolean)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v record := tide._listed_after(p_audit.batch, 1024);
    v_again int8multirange := v.ids * tide._span(1, p_audit.drawn_id) - (SELECT tide._union(ids) FROM unnest(p_audit.gaps));
BEGIN
    IF p_audit.batch >= p_audit.trusted_batch
       AND (NOT isempty(v_again) OR v.messages > (SELECT sum(upper(run) - lower(run)) FROM unnest(v.ids) run)) THEN
        PERFORM tide._note_reused_ids(coalesce(lower(v_again), lower(v.ids)));
    END IF;
    p_audit := tide._note_drawn(p_audit, v.ids);
    p_audit.batch := v.batch;
    more := v.more;
END $$;

-- Whether anything has happened that p_audit has yet to take in. Gaps that wait for the WAL to be
-- sequenced beyond p_sequenced do not count. Asking writes nothing.
CREATE OR REPLACE FUNCTION tide._has_news(p_audit tide.audit, p_sequenced pg_lsn) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off AS $$
BEGIN
    RETURN (tide._last_drawn_id() > p_audit.drawn_id
        OR (SELECT max(batch) FROM tide.ledger) > p_audit.batch
        OR EXISTS (SELECT FROM unnest(p_audit.gaps)
                   WHERE (is_due AND (lsn > p_sequenced) IS NOT TRUE) OR tide._still_open(writers) <> writers)) IS TRUE;
END $$;

-- The first committed messages, among some ids, that have no position yet.
CREATE OR REPLACE FUNCTION tide._unsequenced(p_outbox integer, p_among int8multirange, p_limit bigint) RETURNS SETOF bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_ids int8multirange := tide._open_ids(tide._audit()) * p_among;
BEGIN
    RETURN QUERY SELECT id FROM tide._rows_among(p_outbox, v_ids, p_limit);
END $$;

CREATE OR REPLACE FUNCTION tide._unsequenced(p_outbox integer) RETURNS SETOF bigint
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._unsequenced(p_outbox, '{(,)}', NULL)
$$;

-- How many there are, and the first. Beyond 10,000 the rest is estimated from 20 stretches of their
-- ids, so that a relay that is away does not make every look at the lag slower. That is exact where
-- the outbox's ids follow each other without gaps.
CREATE OR REPLACE FUNCTION tide._count_unsequenced(p_outbox integer, p_skip int8multirange, OUT messages bigint, OUT first_id bigint)
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_counted bigint;
    v_width bigint;
BEGIN
    SELECT count(*), min(id), max(id) INTO messages, first_id, v_counted FROM tide._unsequenced(p_outbox, '{(,)}' - p_skip, 10000) id;
    IF messages < 10000 THEN
        RETURN;
    END IF;
    v_width := ((tide._newest_message(p_outbox)).id - v_counted) / 20 + 1;
    SELECT messages + coalesce(sum(round(sample.rows::numeric * (last.id - sample.first + 1) / (sample.last - sample.first + 1))), 0)
    INTO messages
    FROM generate_series(v_counted, v_counted + 19 * v_width, v_width) after,
    LATERAL (SELECT count(*) AS rows, min(id) AS first, max(id) AS last
             FROM tide._rows_among(p_outbox, tide._span(after + 1, after + v_width), 500)) sample,
    LATERAL (SELECT id FROM tide.messages WHERE outbox_id = p_outbox AND id > after AND id <= after + v_width
             ORDER BY id DESC LIMIT 1) last;
END $$;
