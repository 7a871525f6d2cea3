-- Lists end with what may be added later: optional arguments, and columns.
WITH calls AS (
    SELECT oid, proname, proargnames, proargtypes, pronargs, pronargs - pronargdefaults AS required, prorettype, proretset
    FROM pg_proc WHERE pronamespace = 'tide'::regnamespace AND proname NOT LIKE '\_%'
)
SELECT format('call %s: %s;%s', proname, string_agg(argument, ', ' ORDER BY n) FILTER (WHERE n <= required),
              ' ' || string_agg(argument, ', ' ORDER BY n) FILTER (WHERE n > required))
FROM calls LEFT JOIN LATERAL (
    SELECT n, concat(proargnames[n], ' ', type::regtype, ' = ' || pg_get_function_arg_default(oid, n::int)) AS argument
    FROM unnest(proargtypes) WITH ORDINALITY AS u(type, n)) arguments ON true
GROUP BY oid, proname
UNION ALL
SELECT format('result %s(%s): %s', proname,
              (SELECT string_agg(type::regtype::text, ', ') FROM unnest(proargtypes) WITH ORDINALITY AS u(type, n) WHERE n <= required),
              CASE prorettype WHEN 'record'::regtype THEN (
                  SELECT string_agg(name || ' ' || type::regtype, ', ' ORDER BY n)
                  FROM pg_proc p, unnest(p.proargnames, p.proallargtypes, p.proargmodes) WITH ORDINALITY AS u(name, type, mode, n)
                  WHERE p.oid = calls.oid AND mode <> 'i') ELSE pg_get_function_result(oid) END)
FROM calls WHERE prorettype <> 'void'::regtype
UNION ALL
SELECT format('columns %s: %s', relname, string_agg(attname || ' ' || atttypid::regtype, ', ' ORDER BY attnum))
FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
WHERE relnamespace = 'tide'::regnamespace AND relname NOT LIKE '\_%' AND relname NOT IN ('advisory_locks', 'readers', 'contents')
  AND (relkind = 'v' OR relname IN ('example_inbox', 'inbox_message'))
GROUP BY relname
UNION ALL
SELECT format('json %s: %s', call, jsonb_object_keys(result))
FROM (VALUES ('outbox_status', tide.outbox_status('example')), ('outbox_sweep', tide.outbox_sweep()),
             ('inbox_status', tide.inbox_status('example')), ('inbox_health', tide.inbox_health('example')),
             ('relay_get_config', tide.relay_get_config('out'))) results(call, result)
