SELECT id, message_id, position, lsn, message_created_at, headers::text, body, kind
FROM (
    SELECT *, sum(length(body)) OVER (ORDER BY id) - length(body) AS bytes_before
    FROM (SELECT * FROM tide.dead_letters
          WHERE pipeline_name = $1 AND relay_group = $2 AND outbox_id = $3
            AND retry_requested_at IS NOT NULL AND resolved_at IS NULL AND body IS NOT NULL
          ORDER BY id LIMIT 100) oldest
) sized
WHERE bytes_before < $4
ORDER BY id
