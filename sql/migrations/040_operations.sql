-- What the operator's commands need: recent activity, and a canary.

-- The last five minutes of each pipeline, so that any relay or command can show all of them.
CREATE UNLOGGED TABLE tide.pipeline_activity (
    measured_at timestamptz NOT NULL DEFAULT now(),
    pipeline_name text NOT NULL,
    relay_group text NOT NULL,
    -- Delivered since that relay's previous row.
    messages bigint NOT NULL,
    -- Sequenced messages that the pipeline had not finished.
    lag bigint,
    latency_p50_seconds float8,
    latency_p99_seconds float8
);
CREATE INDEX pipeline_activity_by_time ON tide.pipeline_activity (measured_at);

CREATE FUNCTION tide._record_activity(
    p_group text, p_pipelines text[], p_messages bigint[], p_p50 float8[], p_p99 float8[]
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '100ms' AS $$
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true);
    DELETE FROM tide.pipeline_activity
    WHERE ctid = ANY (ARRAY(SELECT a.ctid FROM tide.pipeline_activity a
                            WHERE a.measured_at < now() - interval '5 minutes' FOR UPDATE SKIP LOCKED));
    INSERT INTO tide.pipeline_activity (pipeline_name, relay_group, messages, lag, latency_p50_seconds, latency_p99_seconds)
    SELECT p.name, p_group, given.messages,
           CASE WHEN p.direction = 'forward' THEN tide._head(p.outbox_id) - g.position END, given.p50, given.p99
    FROM unnest(p_pipelines, p_messages, p_p50, p_p99) AS given(name, messages, p50, p99)
    JOIN tide.pipelines p ON p.name = given.name
    LEFT JOIN tide.pipeline_progress g ON g.pipeline_id = p.id AND g.relay_group = p_group;
END $$;

-- The canary's outbox has no name, like a dropped one: nothing can read it, and retention empties it.
CREATE TABLE tide.canary (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    outbox_id integer REFERENCES tide.outboxes
);
INSERT INTO tide.canary DEFAULT VALUES;

-- Writes a frame and no row, so neither a repair nor the audit can stand in for the WAL.
CREATE FUNCTION tide._send_canary() RETURNS pg_lsn
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '2s' AS $$
DECLARE
    v_outbox integer;
BEGIN
    PERFORM set_config('synchronous_commit', 'local', true);
    SELECT outbox_id INTO v_outbox FROM tide.canary FOR UPDATE;
    IF v_outbox IS NULL THEN
        INSERT INTO tide.outboxes (enabled, retention_hours) VALUES (false, 0) RETURNING id INTO v_outbox;
        UPDATE tide.canary SET outbox_id = v_outbox;
    END IF;
    RETURN (SELECT pg_logical_emit_message(true, 'pg_tide', tide._signed(
                tide._frame(v_outbox, 0, pg_current_xact_id(), clock_timestamp(), '{}', '{}'), inner_pad, outer_pad))
            FROM tide.signing_key);
END $$;

CREATE FUNCTION tide._canary_has_arrived(p_sent pg_lsn) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM tide.canary c JOIN tide.ledger l USING (outbox_id) WHERE l.mark_lsn >= p_sent);
