-- Reading the ledger.
--
-- These functions turn sequential scans off: a plan cached while the tables were empty would
-- otherwise outlive a burst of a million messages.

-- The last position given out.
CREATE OR REPLACE FUNCTION tide._head(p_outbox integer) RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off AS $$
BEGIN
    RETURN coalesce((SELECT last_position FROM tide.ledger WHERE outbox_id = p_outbox
                     ORDER BY last_position DESC LIMIT 1), 0);
END $$;

-- The last position that retention has removed. The bound passes over the entries that an old snapshot keeps.
CREATE OR REPLACE FUNCTION tide._floor(p_outbox integer) RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off AS $$
BEGIN
    RETURN coalesce((SELECT first_position - 1 FROM tide.ledger
                     WHERE outbox_id = p_outbox AND last_position >= (SELECT coalesce(max(position), 0) FROM tide.last_removed WHERE outbox_id = p_outbox)
                     ORDER BY last_position LIMIT 1), 0);
END $$;

-- The positions after p_after and up to p_through, in no order. Inlined into its callers.
CREATE OR REPLACE FUNCTION tide._listed(p_outbox integer, p_after bigint, p_through bigint)
RETURNS TABLE ("position" bigint, id bigint, lsn pg_lsn, xid bigint, batch bigint, repaired boolean)
LANGUAGE sql STABLE AS $$
    SELECT l.first_position + e.n - 1, e.id, e.lsn, e.xid, l.batch, l.repaired
    FROM tide.ledger l, unnest(l.ids, l.lsns, l.xids) WITH ORDINALITY AS e(id, lsn, xid, n)
    WHERE l.outbox_id = p_outbox AND l.last_position > p_after AND l.last_position < p_through + 256
      AND l.first_position + e.n - 1 BETWEEN p_after + 1 AND p_through
$$;

-- NULL for a message that is not sequenced yet, has been removed, or is another outbox's.
CREATE OR REPLACE FUNCTION tide._position_of(p_outbox integer, p_id bigint) RETURNS bigint
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off AS $$
DECLARE
    -- A late commit's entry may lie far on. Without a row it is not worth reading the ledger to its end.
    v_reach bigint := CASE WHEN NOT EXISTS (SELECT FROM tide.messages WHERE outbox_id = p_outbox AND id = p_id) THEN 64 END;
BEGIN
    RETURN (SELECT first_position + array_position(ids, p_id) - 1
            FROM (SELECT first_position, min_id, ids FROM tide.ledger WHERE outbox_id = p_outbox AND max_id >= p_id
                  ORDER BY max_id LIMIT v_reach) later
            WHERE min_id <= p_id AND p_id = ANY (ids) LIMIT 1);
END $$;

-- The last position whose commit is at or before an LSN, by bisection.
CREATE OR REPLACE FUNCTION tide._position_at(p_outbox integer, p_lsn pg_lsn) RETURNS bigint
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_low bigint := tide._floor(p_outbox);
    v_high bigint := tide._head(p_outbox);
    v_middle bigint;
BEGIN
    WHILE v_low < v_high LOOP
        v_middle := (v_low + v_high + 1) / 2;
        IF (SELECT lsn FROM tide._listed(p_outbox, v_middle - 1, v_middle)) <= p_lsn THEN
            v_low := v_middle;
        ELSE
            v_high := v_middle - 1;
        END IF;
    END LOOP;
    RETURN v_low;
END $$;

-- The position just before the first message created at or after p_time.
CREATE OR REPLACE FUNCTION tide._position_before(p_outbox integer, p_time timestamptz) RETURNS bigint
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT coalesce((
        SELECT l.first_position + min(e.n) - 2
        FROM (SELECT first_position, ids FROM tide.ledger WHERE outbox_id = p_outbox AND newest_at >= p_time
              ORDER BY last_position LIMIT 1) l,
             unnest(l.ids) WITH ORDINALITY AS e(id, n)
        -- A row deleted by hand counts as a match, so that a seek errs towards repeating.
        WHERE NOT EXISTS (SELECT FROM tide.messages m
                          WHERE m.outbox_id = p_outbox AND m.id = e.id AND m.created_at < p_time)
        GROUP BY l.first_position
    ), tide._head(p_outbox))
$$;

-- A page of messages in commit order: at most p_limit, and none after the one that reaches p_max_bytes.
--
-- state is 'present', 'invisible' or 'gone'. The WAL announces a commit before snapshots see it, so
-- a reader must stop at an invisible row. A row is gone only if its transaction is visible in the
-- snapshot that missed it. With p_replicated, the page ends where synchronous standbys do.
-- kind, payload and body are as in tide.contents.
CREATE OR REPLACE FUNCTION tide._page(
    p_outbox integer, p_after bigint, p_limit integer, p_max_bytes bigint, p_replicated boolean
) RETURNS TABLE (
    "position" bigint, id bigint, lsn pg_lsn, state text, created_at timestamptz, headers jsonb, payload jsonb,
    kind text, body bytea
) LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_last_batch bigint := 9223372036854775807;
    v_limit integer;
BEGIN
    -- Every listed row is looked up before the page is cut, so list only about as many as will fit,
    -- going by the first. least() ignores the NULL of a row that is missing.
    v_limit := least(p_limit, (SELECT p_max_bytes / greatest(m.size, 1) + 16 FROM tide.messages m
                               WHERE m.outbox_id = p_outbox
                                 AND m.id = (SELECT e.id FROM tide._listed(p_outbox, p_after, p_after + 1) e)));
    IF p_replicated AND tide._has_synchronous_standby() THEN
        v_last_batch := (SELECT s.replicated_batch FROM tide.sequencer s);
    END IF;
    RETURN QUERY
    SELECT page.position, page.id, page.lsn,
           CASE WHEN page.created_at IS NOT NULL THEN 'present'
                WHEN page.batch <= (SELECT s.foreign_batch FROM tide.sequencer s) THEN 'gone'
                WHEN page.xid::text::xid8 < pg_snapshot_xmin(pg_current_snapshot()) THEN 'gone'
                WHEN NOT page.repaired
                     AND pg_visible_in_snapshot(page.xid::text::xid8, pg_current_snapshot()) THEN 'gone'
                ELSE 'invisible' END,
           page.created_at, page.headers, page.payload, page.kind, page.body
    FROM (
        SELECT e.*, m.created_at, m.headers, m.payload, m.kind, m.body,
               sum(m.size) OVER (ORDER BY e.position ROWS UNBOUNDED PRECEDING) - coalesce(m.size, 0) AS bytes_before
        FROM (SELECT * FROM tide._listed(p_outbox, p_after, p_after + v_limit) listed
              WHERE listed.batch <= v_last_batch ORDER BY listed.position) e
        LEFT JOIN LATERAL (SELECT * FROM tide.contents stored
                           WHERE stored.outbox_id = p_outbox AND stored.id = e.id LIMIT 1) m ON true
    ) page
    WHERE coalesce(page.bytes_before, 0) < p_max_bytes
    ORDER BY page.position;
END $$;

-- Where a reader starts that wants only what commits from now on: after the head, and passing
-- over the messages that are committed but will get their positions later.
CREATE OR REPLACE FUNCTION tide._end_of(p_outbox integer, OUT "position" bigint, OUT skip int8multirange)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._head(p_outbox), coalesce(range_agg(int8range(first_id, last_id, '[]')), '{}')
    FROM (SELECT min(id) AS first_id, max(id) AS last_id
          FROM (SELECT id, id - row_number() OVER (ORDER BY id) AS run FROM tide._unsequenced(p_outbox) id) numbered
          GROUP BY run) runs
$$;

-- A message's place in its outbox. The LIMIT keeps the planner from joining the whole ledger.
CREATE OR REPLACE FUNCTION tide.locate(p_id bigint) RETURNS TABLE (outbox text, id bigint, "position" bigint, lsn pg_lsn)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT o.name, listed.id, listed.position, listed.lsn
    FROM tide.outboxes o, tide._position_of(o.id, p_id) AS found(position),
         LATERAL (SELECT * FROM tide._listed(o.id, found.position - 1, found.position) LIMIT 1) listed
    WHERE o.name IS NOT NULL
$$;

-- For each outbox, the last message that was committed at or before an LSN.
CREATE OR REPLACE FUNCTION tide.locate(p_lsn pg_lsn) RETURNS TABLE (outbox text, id bigint, "position" bigint, lsn pg_lsn)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT o.name, listed.id, listed.position, listed.lsn
    FROM tide.outboxes o, tide._position_at(o.id, p_lsn) AS found(position),
         LATERAL (SELECT * FROM tide._listed(o.id, found.position - 1, found.position) LIMIT 1) listed
    WHERE o.name IS NOT NULL
    ORDER BY o.name
$$;

-- For drivers that send parameters without a type, which PostgreSQL then takes for text.
CREATE OR REPLACE FUNCTION tide.locate(p_id_or_lsn text) RETURNS TABLE (outbox text, id bigint, "position" bigint, lsn pg_lsn)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    IF strpos(p_id_or_lsn, '/') > 0 THEN
        RETURN QUERY SELECT * FROM tide.locate(p_id_or_lsn::pg_lsn);
    ELSE
        RETURN QUERY SELECT * FROM tide.locate(p_id_or_lsn::bigint);
    END IF;
END $$;
