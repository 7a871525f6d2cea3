-- Open transactions that have written, in any database. Another role's start time is hidden.
SELECT backend_xid::text AS xid, extract(epoch FROM now() - xact_start) AS seconds,
       format('backend %s (user %s, application "%s")', pid, usename, application_name) AS who,
       format('let it end, or: SELECT pg_terminate_backend(%s);', pid) AS fix
FROM pg_stat_activity WHERE backend_xid IS NOT NULL AND pid <> pg_backend_pid()
UNION ALL
SELECT transaction::text, extract(epoch FROM now() - prepared), format('prepared transaction %L', gid),
       format('have its coordinator finish it, or in database %I: ROLLBACK PREPARED %L;', database, gid)
FROM pg_prepared_xacts
ORDER BY seconds DESC NULLS LAST
