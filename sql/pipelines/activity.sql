-- Recent activity, for the status page.

CREATE OR REPLACE FUNCTION tide._record_activity(
    p_group text, p_pipelines text[], p_messages bigint[], p_p50 float8[], p_p99 float8[]
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '100ms' AS $$
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true);
    DELETE FROM tide.pipeline_activity
    WHERE ctid = ANY (ARRAY(SELECT a.ctid FROM tide.pipeline_activity a
                            WHERE a.measured_at < now() - interval '5 minutes' FOR UPDATE SKIP LOCKED));
    INSERT INTO tide.pipeline_activity (pipeline_name, relay_group, messages, lag, latency_p50_seconds, latency_p99_seconds)
    SELECT p.name, p_group, given.messages,
           CASE WHEN p.direction = 'forward' THEN tide._head(p.outbox_id) - g.position + g.parked_messages END, given.p50, given.p99
    FROM unnest(p_pipelines, p_messages, p_p50, p_p99) AS given(name, messages, p50, p99)
    JOIN tide.pipelines p ON p.name = given.name
    LEFT JOIN tide.pipeline_progress g ON g.pipeline_id = p.id AND g.relay_group = p_group;
END $$;

-- Adds to a pipeline's notices. A count starts again when the pipeline has been changed, or after a quiet day.
CREATE OR REPLACE FUNCTION tide._record_notices(
    p_pipeline integer, p_revision bigint, p_kinds text[], p_messages bigint[], p_hints text[]
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '100ms' AS $$
BEGIN
    PERFORM set_config('synchronous_commit', 'off', true);
    INSERT INTO tide.pipeline_notices AS n (pipeline_id, kind, revision, messages, hint)
    SELECT p.id, given.kind, p.revision, given.messages, given.hint
    FROM tide.pipelines p, unnest(p_kinds, p_messages, p_hints) AS given(kind, messages, hint)
    WHERE p.id = p_pipeline AND p.revision = p_revision
    ON CONFLICT (pipeline_id, kind) DO UPDATE
    SET messages = excluded.messages
                 + CASE WHEN n.revision = excluded.revision AND n.last_at > now() - interval '1 day' THEN n.messages ELSE 0 END,
        revision = excluded.revision, hint = excluded.hint, last_at = now();
END $$;
