-- Polling for a worker that takes bytes.

-- As poll_outbox, with each message's exact body: that of JSON is its text in UTF-8, and a tombstone's is NULL.
CREATE OR REPLACE FUNCTION tide.poll_outbox_bytes(
    p_outbox text, p_group text, batch_size integer DEFAULT 100, lease_seconds integer DEFAULT 30,
    p_consumer text DEFAULT NULL
) RETURNS TABLE (id bigint, "position" bigint, event_id text, kind text, body bytea, headers jsonb, created_at timestamptz)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    v_ids bigint[];
    v_positions bigint[];
    v_group tide.groups := tide._group_of(p_group, p_outbox);
BEGIN
    -- A statement of its own: the poll sees commits that are later than its caller's snapshot.
    SELECT array_agg(p.id), array_agg(p.position) INTO v_ids, v_positions
    FROM tide.poll_outbox(p_outbox, p_group, batch_size, lease_seconds, p_consumer) p;
    RETURN QUERY
    SELECT polled.id, polled.position, tide._event_id(p_outbox, polled.id, m.headers), m.kind, m.body, m.headers, m.created_at
    FROM unnest(v_ids, v_positions) WITH ORDINALITY AS polled(id, position, n),
         LATERAL (SELECT c.kind, CASE c.kind WHEN 'json' THEN convert_to(c.payload::text, 'UTF8') ELSE c.body END AS body, c.headers, c.created_at
                  FROM tide.contents c WHERE c.outbox_id = v_group.outbox_id AND c.id = polled.id
                  UNION ALL
                  SELECT r.kind, CASE WHEN r.kind <> 'tombstone' THEN r.body END, r.headers, r.message_created_at
                  FROM tide.rejected r WHERE r.group_id = v_group.id AND r.message_id = polled.id LIMIT 1) m
    ORDER BY polled.n;
END $$;
