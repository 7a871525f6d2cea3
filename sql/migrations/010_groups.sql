-- Consumer groups: what they have finished, and the calls that make, move and drop them.
--
-- A worker may poll, work and commit in one transaction, so whatever it writes stays locked for the
-- length of its work. A group therefore has no row that its workers share. What it has finished is a
-- set of positions that only grows: the union of the sets in its own row and in its lease rows, each
-- of which one worker writes at a time. The group's offset is the end of that set's first range.

CREATE TABLE tide.groups (
    id integer GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name text NOT NULL UNIQUE,
    outbox_id integer NOT NULL REFERENCES tide.outboxes,
    auto_offset_reset text NOT NULL,
    -- Raised by a seek, which so voids every lease row without waiting for its holder.
    epoch bigint NOT NULL DEFAULT 0,
    -- Holds position 0 once the group has an offset.
    finished int8multirange NOT NULL,
    -- Ids to pass over; see _end_of.
    skip int8multirange NOT NULL DEFAULT '{}',
    committed_at timestamptz,
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX groups_by_outbox ON tide.groups (outbox_id);

-- A row is free once the group has finished what it holds, and is then used again. No indexed column
-- ever changes, so PostgreSQL prunes the old versions by itself and the table needs no vacuum.
CREATE TABLE tide.leases (
    group_id integer NOT NULL REFERENCES tide.groups ON DELETE CASCADE,
    id bigint GENERATED ALWAYS AS IDENTITY,
    epoch bigint NOT NULL,
    -- NULL if the poll named nobody, and '' once part of the lease has gone to another poll.
    consumer text,
    held int8multirange NOT NULL DEFAULT '{}',
    -- The id at the last position held, which is the one that most workers commit.
    last_id bigint,
    expires_at timestamptz NOT NULL DEFAULT now(),
    finished int8multirange NOT NULL,
    committed_at timestamptz,
    PRIMARY KEY (group_id, id)
) WITH (fillfactor = 20);

CREATE TABLE tide.consumers (
    group_id integer NOT NULL REFERENCES tide.groups ON DELETE CASCADE,
    name text NOT NULL,
    last_heartbeat timestamptz NOT NULL,
    PRIMARY KEY (group_id, name)
) WITH (fillfactor = 20);

-- The last message that retention removed from each outbox, which may still be a reader's offset.
CREATE TABLE tide.last_removed (
    outbox_id integer PRIMARY KEY,
    position bigint NOT NULL,
    message_id bigint NOT NULL,
    lsn pg_lsn NOT NULL
) WITH (fillfactor = 50);

-- The positions from p_first to p_last.
CREATE FUNCTION tide._span(p_first bigint, p_last bigint) RETURNS int8multirange LANGUAGE sql IMMUTABLE
RETURN int8multirange(int8range(p_first, p_last + 1));

CREATE FUNCTION tide._first_run(p_positions int8multirange) RETURNS int8multirange LANGUAGE sql IMMUTABLE
RETURN p_positions * int8multirange(int8range(
    NULL, lower(int8multirange(int8range(lower(p_positions), NULL)) - p_positions)));

-- The id and commit LSN at a position that a reader has reached.
CREATE FUNCTION tide._offset_at(p_outbox integer, p_position bigint, OUT message_id bigint, OUT lsn pg_lsn)
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET jit = off AS $$
BEGIN
    SELECT l.id, l.lsn INTO message_id, lsn FROM tide._listed(p_outbox, p_position - 1, p_position) l;
    IF NOT FOUND THEN
        SELECT r.message_id, r.lsn INTO message_id, lsn FROM tide.last_removed r
        WHERE r.outbox_id = p_outbox AND r.position = p_position;
    END IF;
    message_id := coalesce(message_id, 0);
END $$;

-- range_agg takes multiranges only from PostgreSQL 15 on.
CREATE AGGREGATE tide._union(int8multirange) (SFUNC = pg_catalog.multirange_union, STYPE = int8multirange, INITCOND = '{}');

-- What a group's skip has come to in positions. Those that retention removed are below the floor.
CREATE FUNCTION tide._skipped(p_outbox integer, p_skip int8multirange) RETURNS int8multirange
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    RETURN (SELECT tide._span(0, tide._floor(p_outbox))
                   + coalesce(range_agg(int8range(l.first_position + e.n - 1, l.first_position + e.n)), '{}')
            FROM tide.ledger l, unnest(l.ids) WITH ORDINALITY AS e(id, n)
            WHERE l.outbox_id = p_outbox AND l.max_id >= lower(p_skip) AND l.min_id < upper(p_skip) AND p_skip @> e.id);
END $$;

-- A group as one snapshot sees it. leased and expired may include finished positions; voided is what
-- leases held when a seek ended them. Inlined into its callers, who pay only for the columns they use.
CREATE FUNCTION tide._group_state(p_group integer) RETURNS TABLE (
    epoch bigint, head bigint, finished int8multirange, leased int8multirange, expired int8multirange,
    voided int8multirange, committed_at timestamptz
) LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT g.epoch, tide._head(g.outbox_id),
           l.finished + CASE WHEN isempty(g.skip) THEN g.finished ELSE g.finished + tide._skipped(g.outbox_id, g.skip) END,
           l.leased, l.expired, l.voided, greatest(g.committed_at, l.committed_at)
    FROM tide.groups g, LATERAL (
        SELECT tide._union(l.finished) FILTER (WHERE l.epoch = g.epoch) AS finished,
               tide._union(l.held) FILTER (WHERE l.epoch = g.epoch) AS leased,
               tide._union(l.held) FILTER (WHERE l.epoch = g.epoch AND l.expires_at <= clock_timestamp()) AS expired,
               tide._union(l.held - l.finished) FILTER (WHERE l.epoch <> g.epoch) AS voided,
               max(l.committed_at) FILTER (WHERE l.epoch = g.epoch) AS committed_at
        FROM tide.leases l WHERE l.group_id = g.id) l
    WHERE g.id = p_group;
END;

-- A group that the caller may consume from. p_outbox is checked unless it is NULL.
--
-- Here and wherever a poll or a commit passes, a private function has no SET clause: each costs as
-- much as a statement, and the public call has already pinned the settings.
CREATE FUNCTION tide._group(p_name text, p_outbox text) RETURNS tide.groups LANGUAGE plpgsql STABLE AS $$
DECLARE
    v_group tide.groups;
    v_outbox tide.outboxes;
BEGIN
    SELECT g.* INTO v_group FROM tide.groups g JOIN tide.outboxes o ON o.id = g.outbox_id
    WHERE g.name = p_name AND o.name = coalesce(p_outbox, o.name)
      AND (pg_has_role(tide._caller(), current_user, 'USAGE') OR tide._caller() = ANY (o.consumers)
           OR tide._caller_is_among(o.consumers));
    IF FOUND THEN
        RETURN v_group;
    END IF;

    SELECT o.* INTO v_outbox FROM tide.groups g JOIN tide.outboxes o ON o.id = g.outbox_id WHERE g.name = p_name;
    IF NOT FOUND THEN
        PERFORM tide._raise_unknown('consumer group', p_name, 'create_consumer_group');
    ELSIF NOT tide._caller_is_among(v_outbox.consumers) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('role "%s" may not consume from outbox "%s"', tide._caller(), v_outbox.name),
            HINT = format('As an administrator: SELECT tide.grant_consume(%L, %L);', tide._caller(), v_outbox.name);
    END IF;
    PERFORM tide._outbox_id(p_outbox);
    RAISE invalid_parameter_value USING
        MESSAGE = format('consumer group "%s" reads outbox "%s", not "%s"', p_name, v_outbox.name, p_outbox),
        HINT = 'Pass the group''s own outbox; each outbox needs a group of its own.';
END $$;

-- For calls that take the outbox's name, which must then not be NULL.
CREATE FUNCTION tide._group_of(p_name text, p_outbox text) RETURNS tide.groups LANGUAGE sql STABLE
RETURN tide._group(p_name, coalesce(p_outbox, ''));

-- The position of a message that a caller names, which the sequencer may be about to give it. NULL if
-- retention may have removed the message; an id that cannot be this outbox's raises.
CREATE FUNCTION tide._locate(p_outbox integer, p_id bigint) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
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

CREATE FUNCTION tide.create_consumer_group(
    p_name text, p_outbox text, p_auto_offset_reset text DEFAULT 'earliest', p_if_not_exists boolean DEFAULT false
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_outbox integer;
    v_finished int8multirange := '{}';
    v_skip int8multirange := '{}';
BEGIN
    PERFORM tide._check_name('consumer group', p_name);
    v_outbox := tide._hold_outbox(p_outbox);
    -- Fails in a transaction whose snapshot shows messages that retention has since removed.
    IF current_setting('transaction_isolation') NOT LIKE 'read%' THEN
        PERFORM FROM tide.ledger WHERE outbox_id = v_outbox ORDER BY last_position LIMIT 1 FOR SHARE;
    END IF;
    IF p_auto_offset_reset = 'earliest' THEN
        v_finished := tide._span(0, tide._floor(v_outbox));
    ELSIF p_auto_offset_reset = 'latest' THEN
        SELECT tide._span(0, e.position), e.skip INTO v_finished, v_skip FROM tide._end_of(v_outbox) e;
    ELSIF p_auto_offset_reset IS DISTINCT FROM 'none' THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('p_auto_offset_reset of consumer group "%s" is %L', p_name, p_auto_offset_reset),
            HINT = 'Pass ''earliest'', ''latest'' or ''none''.';
    END IF;

    INSERT INTO tide.groups (name, outbox_id, auto_offset_reset, finished, skip)
    SELECT p_name, v_outbox, p_auto_offset_reset, v_finished, v_skip
    WHERE NOT EXISTS (SELECT FROM tide.groups WHERE name = p_name)
    ON CONFLICT (name) DO NOTHING;
    IF FOUND THEN
        RETURN;
    ELSIF p_if_not_exists THEN
        PERFORM tide._group_of(p_name, p_outbox);
    ELSE
        RAISE duplicate_object USING
            MESSAGE = format('consumer group "%s" already exists', p_name),
            HINT = 'Pass p_if_not_exists => true, or another name.';
    END IF;
END $$;

CREATE FUNCTION tide.drop_consumer_group(p_name text, p_if_exists boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._check_name('consumer group', p_name);
    -- Leases first: a worker that holds one may still need the group's row.
    DELETE FROM tide.leases WHERE group_id = (SELECT id FROM tide.groups WHERE name = p_name);
    DELETE FROM tide.groups WHERE name = p_name;
    IF NOT FOUND AND p_if_exists IS NOT TRUE THEN
        PERFORM tide._raise_unknown('consumer group', p_name, 'create_consumer_group');
    END IF;
END $$;

CREATE FUNCTION tide.drop_consumer_group(p_name text, p_outbox text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._group_of(p_name, p_outbox);
    PERFORM tide.drop_consumer_group(p_name);
END $$;

CREATE FUNCTION tide.seek_offset(p_group text, p_outbox text, p_offset bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_group tide.groups := tide._group_of(p_group, p_outbox);
    v_position bigint;
BEGIN
    PERFORM tide._check_range('p_offset', p_offset, 0, 9223372036854775807);
    -- An older snapshot could show messages that retention has since removed.
    PERFORM tide._require_read_committed('seek_offset'), tide._hold_outbox(p_outbox);
    v_position := CASE p_offset WHEN 0 THEN tide._floor(v_group.outbox_id)
                  ELSE tide._locate(v_group.outbox_id, p_offset) END;
    IF v_position IS NULL THEN
        RAISE no_data_found USING
            MESSAGE = format('outbox "%s" no longer has a message with id %s', p_outbox, p_offset),
            HINT = 'Seek to 0 for the oldest message that is retained.';
    END IF;
    UPDATE tide.groups SET epoch = epoch + 1, finished = tide._span(0, v_position), skip = '{}', committed_at = now()
    WHERE id = v_group.id;
END $$;

-- Records a sign of life, unless there is one younger than p_fresh. Workers may share a name, and
-- the one that gets here second must not wait for the first one's transaction.
CREATE FUNCTION tide._note_consumer(p_group integer, p_consumer text, p_fresh interval) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
    IF EXISTS (SELECT FROM tide.consumers
               WHERE group_id = p_group AND name = p_consumer AND last_heartbeat > clock_timestamp() - p_fresh) THEN
        RETURN;
    END IF;
    PERFORM tide._check_name('consumer', p_consumer);
    IF pg_try_advisory_xact_lock(tide._lock_class() - 10, hashtext(p_group || ' ' || p_consumer)) THEN
        INSERT INTO tide.consumers (group_id, name, last_heartbeat) VALUES (p_group, p_consumer, clock_timestamp())
        ON CONFLICT (group_id, name) DO UPDATE SET last_heartbeat = excluded.last_heartbeat;
    END IF;
END $$;

CREATE FUNCTION tide.consumer_heartbeat(p_group text, p_consumer text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._note_consumer((tide._group(p_group, NULL)).id, p_consumer, '0');
END $$;
