-- Making publishers wait while an outbox has more pending messages than its threshold.
--
-- Counting them would cost more than the publish, and make SERIALIZABLE publishers conflict. So each such
-- outbox has a sequence that holds the last count plus what was published since. Readers and rollbacks
-- only leave it too high, and a publisher counts again when it passes the threshold.

CREATE OR REPLACE FUNCTION tide._pending_counter(p_outbox integer) RETURNS regclass LANGUAGE sql STABLE
RETURN to_regclass('tide._pending_' || p_outbox::text);

-- Inlined into every publish to such an outbox, which calls _wait_for_room unless this is true.
CREATE OR REPLACE FUNCTION tide._takes_room(p_outbox integer, p_threshold integer) RETURNS boolean LANGUAGE sql
RETURN (nextval(tide._pending_counter(p_outbox)) - 1 <= p_threshold) IS TRUE;

-- Makes the next publisher count, as when a reader was added or moved back.
CREATE OR REPLACE FUNCTION tide._forget_pending(p_outbox integer) RETURNS bigint LANGUAGE sql
RETURN setval(tide._pending_counter(p_outbox), 4294967296);

-- Makes an outbox's counter if it has a threshold, and drops it if not.
CREATE OR REPLACE FUNCTION tide._set_pending_counter(p_outbox integer) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_is_needed boolean := EXISTS (SELECT FROM tide.outboxes WHERE id = p_outbox AND name IS NOT NULL AND inline_threshold IS NOT NULL);
BEGIN
    IF v_is_needed AND tide._pending_counter(p_outbox) IS NULL THEN
        EXECUTE format('CREATE SEQUENCE tide._pending_%s', p_outbox);
        PERFORM tide._revoke_defaults(tide._pending_counter(p_outbox), 'ALL');
        PERFORM tide._forget_pending(p_outbox) WHERE (tide._newest_message(p_outbox)).id IS NOT NULL;
    ELSIF NOT v_is_needed AND tide._pending_counter(p_outbox) IS NOT NULL THEN
        EXECUTE format('DROP SEQUENCE %s', tide._pending_counter(p_outbox));
    END IF;
END $$;

-- Of the unsequenced rows it counts those above the ledger's highest id, and so misses a lower one for the
-- moment until it is sequenced.
CREATE OR REPLACE FUNCTION tide._wait_for_room(p_outbox integer, p_threshold integer) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_deadline timestamptz := clock_timestamp()
        + coalesce(nullif(current_setting('tide.backpressure_timeout', true), ''), '5s')::interval;
    -- Reading the rows is what would conflict. While a sequencer runs, few are missed without them.
    v_reads_rows boolean := current_setting('transaction_isolation') <> 'serializable' OR NOT tide._sequencer_is_running();
    v_pending bigint;
    v_name text;
BEGIN
    LOOP
        SELECT tide._head(p_outbox) - tide._passed(p_outbox) + count(*) INTO v_pending
        FROM (SELECT FROM tide.messages
              WHERE v_reads_rows AND outbox_id = p_outbox
                AND id > (SELECT coalesce(max(max_id), 0) FROM tide.ledger WHERE outbox_id = p_outbox AND max_id >= 0)
              ORDER BY id LIMIT p_threshold + 1::bigint) unsequenced;
        IF v_pending <= p_threshold THEN
            PERFORM setval(tide._pending_counter(p_outbox), greatest(v_pending, 0) + 1);
            RETURN;
        END IF;
        -- A transaction with one snapshot would never see the readers move.
        EXIT WHEN clock_timestamp() >= v_deadline OR current_setting('transaction_isolation') NOT LIKE 'read%';
        PERFORM pg_sleep(0.02);
    END LOOP;
    v_name := (SELECT name FROM tide.outboxes WHERE id = p_outbox);
    RAISE configuration_limit_exceeded USING
        MESSAGE = format('outbox "%s" has more than its threshold of %s pending messages', v_name, p_threshold)
                  || tide._blame_idle_groups(p_outbox),
        HINT = format('Try again later. SELECT tide.outbox_status(%L); names the reader that is behind.', v_name);
END $$;
