SELECT current_setting('wal_level') AS wal_level,
       current_setting('synchronous_standby_names') AS standby_names,
       current_setting('max_slot_wal_keep_size') AS wal_cap,
       current_setting('max_replication_slots')::integer AS max_slots,
       current_setting('max_wal_senders')::integer AS max_senders,
       (SELECT count(*) FROM pg_replication_slots) AS slots,
       (SELECT count(*) FROM pg_stat_replication) AS senders,
       -- Only a logical walsender is connected to a database.
       (SELECT count(*) FROM pg_stat_replication JOIN pg_stat_activity a USING (pid)
        WHERE a.datid IS NULL OR a.application_name NOT LIKE 'pg-tide %'
          AND strpos(lower(current_setting('synchronous_standby_names')), lower(a.application_name)) > 0) AS standbys,
       ours.slot_name IS NOT NULL AS has_slot,
       ours.active IS TRUE AS is_streaming,
       (to_jsonb(ours) ->> 'failover')::boolean AS is_failover_slot,
       (SELECT min(trim(name, ' "'))
        FROM string_to_table(current_setting('synchronized_standby_slots', true), ',') name
        WHERE NOT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = trim(name, ' "') AND active)) AS absent_standby_slot,
       has_database_privilege(current_database(), 'CREATE')
           OR (to_regnamespace('tide') IS NOT NULL AND EXISTS (SELECT FROM pg_publication WHERE pubname = 'pg_tide')) AS can_install,
       quote_ident(current_user) AS role,
       quote_ident(current_database()) AS database
FROM (SELECT) one
LEFT JOIN pg_replication_slots ours ON ours.slot_name = $1
