-- What only the relay of release 0.1.0 calls. It can go once that is no longer the previous release.

-- It runs in the snapshot that a new slot exported, which sees exactly what the slot will not send.
CREATE OR REPLACE FUNCTION tide._finish_repair(p_epoch bigint, p_slot_start pg_lsn) RETURNS bigint
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_step record;
BEGIN
    PERFORM tide._fence(p_epoch), set_config('synchronous_commit', 'local', true);
    v_step := tide._list_rows(tide._audit(), NULL, true);
    PERFORM tide._hand_over(p_slot_start, NULL), tide._announce(v_step.outboxes);
    RETURN v_step.messages;
END $$;

-- Its relay reads pages with this, and would send whatever stood in `payload`. So a page ends before a
-- message that is not JSON, and one that would begin with it fails.
CREATE OR REPLACE FUNCTION tide._read(
    p_outbox integer, p_after bigint, p_limit integer, p_max_bytes bigint, p_replicated boolean
) RETURNS TABLE (
    "position" bigint, id bigint, lsn pg_lsn, state text, created_at timestamptz, headers jsonb, payload jsonb
) LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_kind text;
BEGIN
    FOR "position", id, lsn, state, created_at, headers, payload, v_kind IN
        SELECT p.position, p.id, p.lsn, p.state, p.created_at, p.headers, p.payload, p.kind
        FROM tide._page(p_outbox, p_after, p_limit, p_max_bytes, p_replicated) p
    LOOP
        IF v_kind <> 'json' THEN
            EXIT WHEN "position" > p_after + 1;
            RAISE feature_not_supported USING
                MESSAGE = format('message %s is not JSON, and this relay is too old to send it', id),
                HINT = 'Upgrade this relay to the version that last ran `pg-tide init`.';
        END IF;
        RETURN NEXT;
    END LOOP;
END $$;
