-- Making, moving and dropping consumer groups, and their consumers' signs of life.

CREATE OR REPLACE FUNCTION tide.create_consumer_group(
    p_name text, p_outbox text, p_auto_offset_reset text DEFAULT 'earliest', p_if_not_exists boolean DEFAULT false
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_outbox integer;
    v_finished int8multirange := '{}';
    v_skip int8multirange := '{}';
BEGIN
    PERFORM tide._refuse_public(tide._caller());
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

    INSERT INTO tide.groups (name, outbox_id, auto_offset_reset, finished, skip, passed_over)
    SELECT p_name, v_outbox, p_auto_offset_reset, v_finished, v_skip, v_finished
    WHERE NOT EXISTS (SELECT FROM tide.groups WHERE name = p_name)
    ON CONFLICT (name) DO NOTHING;
    IF FOUND THEN
        PERFORM tide._read_again(p_name, '', coalesce(upper(v_finished) - 1, 0));
    ELSIF p_if_not_exists THEN
        PERFORM tide._group_of(p_name, p_outbox);
    ELSE
        RAISE duplicate_object USING
            MESSAGE = format('consumer group "%s" already exists', p_name),
            HINT = 'Pass p_if_not_exists => true, or another name.';
    END IF;
END $$;

CREATE OR REPLACE FUNCTION tide.drop_consumer_group(p_name text, p_if_exists boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._check_name('consumer group', p_name);
    -- Leases first: a worker that holds one may still need the group's row.
    DELETE FROM tide.leases WHERE group_id = (SELECT id FROM tide.groups WHERE name = p_name);
    PERFORM tide._resolve_reader('group', p_name);
    DELETE FROM tide.groups WHERE name = p_name;
    IF NOT FOUND AND p_if_exists IS NOT TRUE THEN
        PERFORM tide._raise_unknown('consumer group', p_name, 'create_consumer_group');
    END IF;
END $$;

CREATE OR REPLACE FUNCTION tide.drop_consumer_group(p_name text, p_outbox text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    -- A boolean from a driver that sends parameters without a type arrives here, as text.
    IF lower(p_outbox) IN ('true', 'false', 't', 'f') AND NOT EXISTS (SELECT FROM tide.outboxes WHERE name = p_outbox) THEN
        PERFORM tide.drop_consumer_group(p_name, p_outbox::boolean);
    ELSE
        PERFORM tide._group_of(p_name, p_outbox);
        PERFORM tide.drop_consumer_group(p_name);
    END IF;
END $$;

CREATE OR REPLACE FUNCTION tide.seek_offset(p_group text, p_outbox text, p_offset bigint) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_group tide.groups := tide._group_of(p_group, p_outbox);
    v_position bigint;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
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
    UPDATE tide.groups
    SET epoch = epoch + 1, finished = tide._span(0, v_position), skip = '{}', committed_at = now(),
        passed_over = tide._span(0, v_position) - ((SELECT s.finished FROM tide._group_state(v_group.id) s) - coalesce(passed_over, '{}'))
    WHERE id = v_group.id;
    -- These will be polled again from the outbox.
    DELETE FROM tide.rejected WHERE group_id = v_group.id AND position > v_position;
    DELETE FROM tide.rejections WHERE group_id = v_group.id;
    PERFORM tide._read_again(p_group, '', v_position);
    PERFORM tide._resolve_reader('group', p_group);
END $$;

-- Records a sign of life, unless there is one younger than p_fresh. Workers may share a name, and
-- the one that gets here second must not wait for the first one's transaction.
CREATE OR REPLACE FUNCTION tide._note_consumer(p_group integer, p_consumer text, p_fresh interval) RETURNS void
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

CREATE OR REPLACE FUNCTION tide.consumer_heartbeat(p_group text, p_consumer text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._note_consumer((tide._group(p_group, NULL)).id, p_consumer, '0');
END $$;
