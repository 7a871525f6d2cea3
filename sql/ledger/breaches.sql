-- Checking the invariants while running. Retention removes no message while one is broken.

CREATE OR REPLACE FUNCTION tide._reused_ids(p_id bigint, OUT kind text, OUT subject text, OUT problem text, OUT fix text)
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'id', 'message_ids',
           format('message ids from %s on are handed out a second time, so new messages may be passed over, or dropped as repeats', p_id),
           'SELECT tide.resolve_breaches();  then publish again what receivers may have dropped'
$$;

CREATE OR REPLACE FUNCTION tide._broken_positions(p_outbox integer, p_position bigint, OUT kind text, OUT subject text, OUT problem text, OUT fix text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT 'position', name, format('position %s of outbox "%s" was given twice or is missing from the ledger', p_position, name),
           'move its readers back to before that with `pg-tide offsets reset`, then: SELECT tide.resolve_breaches();'
    FROM (SELECT coalesce((SELECT name FROM tide.outboxes WHERE id = p_outbox), p_outbox::text) AS name) outbox
$$;

-- Those that show in the data now. Each check reads a few rows for an outbox or a reader.
CREATE OR REPLACE FUNCTION tide._visible_breaches() RETURNS TABLE (kind text, subject text, problem text, fix text)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT DISTINCT ON (r.kind, r.name) r.kind, r.name,
           format('%s "%s" is at position %s, ahead of its outbox, which ends at %s: it would pass over the messages in between',
                  CASE r.kind WHEN 'group' THEN 'consumer group' ELSE r.kind END, r.name, r.position, head),
           format('move it back: `pg-tide offsets reset` with --to start, or with the last message that it really had')
    FROM tide.readers r, tide._head(r.outbox_id) head WHERE r.position > head;

    RETURN QUERY
    SELECT (tide._broken_positions(o.id, coalesce(ends.position, removed.position))).*
    FROM tide.outboxes o
    LEFT JOIN tide.last_removed removed ON removed.outbox_id = o.id AND removed.position > tide._head(o.id)
    LEFT JOIN LATERAL (
        SELECT min(last_position) + 1 AS position
        FROM (SELECT first_position, last_position FROM tide.ledger
              WHERE outbox_id = o.id AND last_position >= tide._floor(o.id) ORDER BY last_position DESC LIMIT 2) last_two
        HAVING count(*) = 2 AND sum(last_position - first_position + 1) <> max(last_position) - min(first_position) + 1) ends ON true
    WHERE coalesce(ends.position, removed.position) IS NOT NULL;

    -- A sequence that was made anew is no breach: the next publish moves it first.
    RETURN QUERY
    SELECT (tide._reused_ids(last_value + 1)).* FROM (SELECT tide._highest_id() AS highest OFFSET 0) used, tide.message_ids
    WHERE is_called AND last_value < used.highest AND CASE WHEN NOT pg_is_in_recovery() THEN tide._ids_are_at_home() END;

    RETURN QUERY
    SELECT 'sequence', 'message_ids', 'sequence tide.message_ids no longer hands out its ids in order, so messages can be missed',
           'ALTER SEQUENCE tide.message_ids INCREMENT 1 CACHE 1;  SELECT tide.resolve_breaches();'
    FROM pg_sequence WHERE seqrelid = 'tide.message_ids'::regclass AND (seqcache > 1 OR seqincrement < 1);
END $$;

CREATE OR REPLACE VIEW tide.breaches AS
SELECT DISTINCT ON (kind, subject) kind, subject, problem, fix, noticed_at
FROM (SELECT kind, subject, problem, fix, noticed_at FROM tide.noted_breaches
      UNION ALL SELECT kind, subject, problem, fix, NULL::timestamptz AS noticed_at FROM tide._visible_breaches()) known
ORDER BY kind, subject, noticed_at;

CREATE OR REPLACE FUNCTION tide._note_reused_ids(p_id bigint) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO tide.noted_breaches SELECT * FROM tide._reused_ids(p_id) ON CONFLICT DO NOTHING
$$;

-- A sequence that was set back, and has passed its old value again, has handed out the last settled ids twice.
-- The table source would never look at their new rows.
CREATE OR REPLACE FUNCTION tide._check_settled_ids(p_audit tide.audit) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_settled int8multirange := tide._span(p_audit.drawn_id - 7, p_audit.drawn_id) - (SELECT tide._union(ids) FROM unnest(p_audit.gaps));
BEGIN
    PERFORM tide._note_reused_ids(m.id) FROM tide.outboxes o, tide._rows_among(o.id, v_settled, 8) m
    WHERE o.name IS NOT NULL AND tide._position_of(o.id, m.id) IS NULL;
END $$;

CREATE OR REPLACE FUNCTION tide._note_broken_positions(p_outbox integer, p_position bigint) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    INSERT INTO tide.noted_breaches SELECT * FROM tide._broken_positions(p_outbox, p_position) ON CONFLICT DO NOTHING
$$;

-- Keeps what shows now, since new messages soon cover it up, and stops the reuse of ids. Returns whether
-- any breach is unresolved.
CREATE OR REPLACE FUNCTION tide._note_breaches() RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v record;
BEGIN
    FOR v IN SELECT * FROM tide._visible_breaches() LOOP
        INSERT INTO tide.noted_breaches VALUES (v.kind, v.subject, v.problem, v.fix) ON CONFLICT DO NOTHING;
        IF v.kind = 'id' THEN
            PERFORM tide._leave_used_ids(true);
        END IF;
    END LOOP;
    RETURN EXISTS (SELECT FROM tide.noted_breaches);
END $$;

-- Whoever moves or drops a reader has decided where it should be.
CREATE OR REPLACE FUNCTION tide._resolve_reader(p_kind text, p_name text) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    DELETE FROM tide.noted_breaches WHERE kind = p_kind AND subject = p_name
$$;

-- Returns how many it cleared. One whose cause is still there shows again. Every row that the ledger
-- lacks is then sequenced, which reads all that is retained.
CREATE OR REPLACE FUNCTION tide.resolve_breaches() RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_cleared bigint;
    v tide.audit;
    v_outbox integer;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._require_read_committed('resolve_breaches'), tide._note_breaches();
    DELETE FROM tide.noted_breaches;
    GET DIAGNOSTICS v_cleared = ROW_COUNT;
    IF v_cleared = 0 THEN
        RETURN 0;
    END IF;
    -- The table source passes over a row whose id another outbox has, so each is compared on its own.
    v := tide._hold_audit();
    FOR v_outbox IN SELECT id FROM tide.outboxes WHERE (SELECT lsn FROM tide._mark()) IS NULL LOOP
        SELECT ARRAY[ROW(coalesce(range_agg(int8range(id, id, '[]')), '{}'), '{}', true, NULL)::tide.gap],
               greatest(v.batch, (SELECT max(batch) FROM tide.ledger))
        INTO v.gaps, v.batch
        FROM (SELECT id FROM tide.messages WHERE outbox_id = v_outbox
              EXCEPT SELECT unnest(ids) FROM tide.ledger WHERE outbox_id = v_outbox) unlisted;
        v.drawn_id := 9223372036854775806;
        PERFORM tide._announce((tide._list_rows(v, NULL, false, v_outbox)).outboxes);
    END LOOP;
    PERFORM tide._audit_afresh();
    RETURN v_cleared;
END $$;
