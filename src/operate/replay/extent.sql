-- The messages of outbox $1 with ids from $2 to $3, created from $4 until $5, that a pipeline at
-- position $6 has passed. Neither ids nor times are in commit order, so others may lie between them.
WITH listed AS MATERIALIZED (
    SELECT e.position, e.id, EXISTS (
               SELECT FROM tide.messages m
               WHERE m.outbox_id = $1 AND m.id = e.id AND m.id BETWEEN $2 AND $3
                 AND m.created_at >= coalesce($4::timestamptz, '-infinity')
                 AND m.created_at < coalesce($5::timestamptz, 'infinity')) AS is_wanted
    FROM (SELECT min(first_position) - 1 AS after, max(last_position) AS through FROM tide.ledger
          WHERE outbox_id = $1 AND max_id >= $2 AND min_id <= $3 AND newest_at >= coalesce($4::timestamptz, '-infinity')) entries,
         tide._listed($1, entries.after, entries.through) e
), chosen AS (
    SELECT count(*) AS messages, min(position) - 1 AS after, max(position) AS through,
           min(id) AS first_id, max(id) AS last_id
    FROM listed WHERE is_wanted AND position <= $6
)
SELECT messages, first_id, last_id, coalesce(after, 0) AS after, coalesce(through, 0) AS through,
       (SELECT count(*) FROM listed WHERE is_wanted AND position > $6) AS not_yet_delivered,
       ARRAY(SELECT id FROM listed WHERE NOT is_wanted AND position BETWEEN after + 1 AND through ORDER BY id) AS "between"
FROM chosen
