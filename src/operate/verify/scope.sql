-- What relay group $2 of pipeline $1 has passed, of the retained messages that were created from $3 on.
SELECT p.outbox_id, tide._floor(p.outbox_id) AS removed, g.position AS through, g.filters,
       least(g.position, greatest(tide._floor(p.outbox_id), CASE WHEN $3::timestamptz IS NOT NULL THEN tide._position_before(p.outbox_id, $3) END)) AS after,
       greatest(tide._head(p.outbox_id) - g.position, 0) AS not_yet_delivered,
       ARRAY(SELECT json_build_array(lower(run), upper(run)) FROM unnest(g.passed_over) run) AS passed_over,
       ARRAY(SELECT json_build_array(lower(run), upper(run)) FROM unnest(g.skip) run) AS skip
FROM tide._pipeline($1) p JOIN tide.pipeline_progress g ON g.pipeline_id = p.id AND g.relay_group = $2
