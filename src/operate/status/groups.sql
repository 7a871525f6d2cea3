SELECT g.name, o.name AS outbox, (SELECT count(*) FROM tide.consumers c WHERE c.group_id = g.id) AS consumers,
       tide._group_lag(g.id) AS lag, tide._idle_hold(g) AS holds_back, rejected.messages AS rejected,
       round(greatest(extract(epoch FROM clock_timestamp() - least(backlog.oldest_at, rejected.oldest_due_at)), 0), 3) AS lag_seconds
FROM tide.groups g
JOIN tide.outboxes o ON o.id = g.outbox_id
CROSS JOIN tide._group_reader(g.id, g.outbox_id) r
CROSS JOIN tide._backlog(g.outbox_id, r.position, g.skip) backlog
CROSS JOIN tide._rejected_backlog(g.id) rejected
ORDER BY g.name
