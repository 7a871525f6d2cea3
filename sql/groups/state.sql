-- Consumer groups: what they have finished, and the calls that make, move and drop them.
--
-- A worker may poll, work and commit in one transaction, so whatever it writes stays locked for the
-- length of its work. A group therefore has no row that its workers share. What it has finished is a
-- set of positions that only grows: the union of the sets in its own row and in its lease rows, each
-- of which one worker writes at a time. The group's offset is the end of that set's first range.

-- The positions from p_first to p_last.
CREATE OR REPLACE FUNCTION tide._span(p_first bigint, p_last bigint) RETURNS int8multirange LANGUAGE sql IMMUTABLE
RETURN int8multirange(int8range(p_first, p_last + 1));

CREATE OR REPLACE FUNCTION tide._first_run(p_positions int8multirange) RETURNS int8multirange LANGUAGE sql IMMUTABLE
RETURN p_positions * int8multirange(int8range(
    NULL, lower(int8multirange(int8range(lower(p_positions), NULL)) - p_positions)));

-- The id and commit LSN at a position that a reader has reached.
CREATE OR REPLACE FUNCTION tide._offset_at(p_outbox integer, p_position bigint, OUT message_id bigint, OUT lsn pg_lsn)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    SELECT l.id, l.lsn INTO message_id, lsn FROM tide._listed(p_outbox, p_position - 1, p_position) l;
    IF NOT FOUND THEN
        SELECT r.message_id, r.lsn INTO message_id, lsn FROM tide.last_removed r
        WHERE r.outbox_id = p_outbox AND r.position = p_position;
    END IF;
    message_id := coalesce(message_id, 0);
END $$;

-- range_agg takes multiranges only from PostgreSQL 15 on.
CREATE OR REPLACE AGGREGATE tide._union(int8multirange) (SFUNC = pg_catalog.multirange_union, STYPE = int8multirange, INITCOND = '{}');

-- What a group's skip has come to in positions. Those that retention removed are below the floor.
CREATE OR REPLACE FUNCTION tide._skipped(p_outbox integer, p_skip int8multirange) RETURNS int8multirange
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    RETURN (SELECT tide._span(0, tide._floor(p_outbox))
                   + coalesce(range_agg(int8range(l.first_position + e.n - 1, l.first_position + e.n)), '{}')
            FROM tide.ledger l, unnest(l.ids) WITH ORDINALITY AS e(id, n)
            WHERE l.outbox_id = p_outbox AND l.max_id >= lower(p_skip) AND l.min_id < upper(p_skip) AND p_skip @> e.id);
END $$;

-- A group's lease rows, each found from its newest generation. All reads go through this, which is
-- inlined, and all writes name a row by its whole key and count themselves.
CREATE OR REPLACE FUNCTION tide._leases(p_group integer) RETURNS SETOF tide.leases LANGUAGE sql STABLE AS $$
    WITH RECURSIVE found AS (
        (SELECT * FROM tide.leases WHERE group_id = p_group ORDER BY id DESC, generation DESC LIMIT 1)
        UNION ALL
        SELECT next.* FROM found, LATERAL (SELECT * FROM tide.leases WHERE group_id = p_group AND id < found.id
                                           ORDER BY id DESC, generation DESC LIMIT 1) next
    )
    SELECT * FROM found
$$;

-- A group as one snapshot sees it. leased and expired may include finished positions; voided is what
-- leases held when a seek ended them. Inlined into its callers, who pay only for the columns they use.
CREATE OR REPLACE FUNCTION tide._group_state(p_group integer) RETURNS TABLE (
    epoch bigint, head bigint, finished int8multirange, leased int8multirange, expired int8multirange,
    voided int8multirange, committed_at timestamptz
) LANGUAGE sql STABLE AS $$
    SELECT g.epoch, tide._head(g.outbox_id),
           l.finished + CASE WHEN isempty(g.skip) THEN g.finished ELSE g.finished + tide._skipped(g.outbox_id, g.skip) END,
           l.leased, l.expired, l.voided, greatest(g.committed_at, l.committed_at)
    FROM tide.groups g, LATERAL (
        SELECT tide._union(l.finished) FILTER (WHERE l.epoch = g.epoch) AS finished,
               tide._union(l.held) FILTER (WHERE l.epoch = g.epoch) AS leased,
               tide._union(l.held) FILTER (WHERE l.epoch = g.epoch AND l.expires_at <= clock_timestamp()) AS expired,
               tide._union(l.held - l.finished) FILTER (WHERE l.epoch <> g.epoch) AS voided,
               max(l.committed_at) FILTER (WHERE l.epoch = g.epoch) AS committed_at
        FROM tide._leases(g.id) l) l
    WHERE g.id = p_group
$$;

-- A group that the caller may consume from. p_outbox is checked unless it is NULL.
--
-- Here and wherever a poll or a commit passes, a private function has no SET clause: each costs as
-- much as a statement, and the public call has already pinned the settings.
CREATE OR REPLACE FUNCTION tide._group(p_name text, p_outbox text) RETURNS tide.groups LANGUAGE plpgsql STABLE AS $$
DECLARE
    v_group tide.groups;
    v_outbox tide.outboxes;
BEGIN
    SELECT g.* INTO v_group FROM tide.groups g JOIN tide.outboxes o ON o.id = g.outbox_id
    WHERE g.name = p_name AND o.name = coalesce(p_outbox, o.name);
    IF FOUND AND tide._caller_may('consume', v_group.outbox_id) THEN
        RETURN v_group;
    END IF;

    SELECT o.* INTO v_outbox FROM tide.groups g JOIN tide.outboxes o ON o.id = g.outbox_id WHERE g.name = p_name;
    IF NOT FOUND THEN
        PERFORM tide._raise_unknown('consumer group', p_name, 'create_consumer_group');
    END IF;
    PERFORM tide._check_right('consume', v_outbox.id), tide._outbox_id(p_outbox);
    RAISE invalid_parameter_value USING
        MESSAGE = format('consumer group "%s" reads outbox "%s", not "%s"', p_name, v_outbox.name, p_outbox),
        HINT = 'Pass the group''s own outbox; each outbox needs a group of its own.';
END $$;

-- For calls that take the outbox's name, which must then not be NULL.
CREATE OR REPLACE FUNCTION tide._group_of(p_name text, p_outbox text) RETURNS tide.groups LANGUAGE sql STABLE
RETURN tide._group(p_name, coalesce(p_outbox, ''));

-- The position of a message that a caller names, which the sequencer may be about to give it. NULL if
-- retention may have removed the message; an id that cannot be this outbox's raises.
CREATE OR REPLACE FUNCTION tide._locate(p_outbox integer, p_id bigint) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_deadline timestamptz := clock_timestamp() + interval '5 seconds';
    v_position bigint;
    v_name text;
    v_home integer;
BEGIN
    LOOP
        -- In one snapshot, so that a message with no position and no row is really not there.
        SELECT coalesce(tide._position_of(p_outbox, p_id),
                        (SELECT position FROM tide.last_removed WHERE outbox_id = p_outbox AND message_id = p_id)),
               (SELECT outbox_id FROM tide.messages WHERE outbox_id = p_outbox AND id = p_id)
        INTO v_position, v_home;
        IF v_position IS NOT NULL THEN
            RETURN v_position;
        END IF;
        EXIT WHEN v_home IS NULL OR clock_timestamp() > v_deadline OR NOT tide._sequencer_is_running();
        PERFORM pg_sleep(0.005);
    END LOOP;

    v_name := (SELECT name FROM tide.outboxes WHERE id = p_outbox);
    IF v_home IS NOT NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('message %s of outbox "%s" has not been sequenced yet', p_id, v_name),
            HINT = 'Commit the transaction that published it, and make sure that a relay runs: pg-tide stream';
    ELSIF tide._floor(p_outbox) = 0 OR p_id NOT BETWEEN 1 AND (SELECT last_value FROM tide.message_ids)
       OR EXISTS (SELECT FROM tide.messages WHERE outbox_id = ANY (ARRAY(SELECT id FROM tide.outboxes)) AND id = p_id)
    THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('%s is not the id of a message in outbox "%s"', p_id, v_name),
            HINT = 'Pass an id, not a position, that tide.poll_outbox returned for this outbox.';
    END IF;
    RETURN NULL;
END $$;
