-- One row for each message, also when a retry and a replay of it were refused together.
INSERT INTO tide.dead_letters AS known
    (pipeline_name, direction, relay_group, outbox_id, message_id, position, lsn, message_created_at,
     reason, headers, event_id, body, kind, attempts)
SELECT DISTINCT ON (given.id)
       $1::text, 'forward', $2::text, $3::integer, given.id, given.position, given.lsn, given.created_at,
       tide._text(given.reason), parsed.headers,
       coalesce(nullif(parsed.headers ->> 'event_id', ''),
                (SELECT coalesce(p.config ->> 'id_prefix', '') || o.name || ':' || given.id
                 FROM tide.pipelines p JOIN tide.outboxes o ON o.id = p.outbox_id WHERE p.name = $1)),
       given.body, given.kind, given.attempts
FROM unnest($4::bigint[], $5::bigint[], $6::pg_lsn[], $7::timestamptz[], $8::bytea[], $9::bytea[], $10::bytea[],
            $11::text[], $12::integer[])
         AS given(id, position, lsn, created_at, reason, headers, body, kind, attempts),
     LATERAL (SELECT coalesce(convert_from(given.headers, 'UTF8'), '{}')::jsonb AS headers) parsed
ORDER BY given.id
ON CONFLICT (pipeline_name, relay_group, message_id) WHERE resolved_at IS NULL DO UPDATE
SET reason = excluded.reason, attempts = known.attempts + 1, last_failed_at = now(), retry_requested_at = NULL,
    is_read_again = false
