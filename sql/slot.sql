-- Makes pg-tide's publication and replication slot with psql alone:
--
--   pg-tide init --print | psql -v ON_ERROR_STOP=1 DATABASE
--   psql -v ON_ERROR_STOP=1 -f sql/slot.sql DATABASE
--
-- Run it as the owner of schema tide, who needs the REPLICATION attribute (on RDS, the role
-- rds_replication) and need not be a superuser. Do not wrap it in a transaction. Running it again
-- changes nothing. `pg-tide init` does the same, and so does the relay's first start.

DO $$
BEGIN
    IF current_setting('wal_level') <> 'logical' THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = format('wal_level is "%s"; pg-tide needs "logical"', current_setting('wal_level')),
            HINT = 'ALTER SYSTEM SET wal_level = logical;  then restart PostgreSQL';
    END IF;
END $$;

-- pgoutput insists on a publication, but logical messages bypass it, so it lists no table. It must
-- be committed before the slot is made: a publication younger than its slot breaks decoding.
SELECT 'CREATE PUBLICATION pg_tide'
WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_publication WHERE pubname = 'pg_tide')
\gexec

-- This waits for every transaction that has written and is still open. From PostgreSQL 17 on, the
-- slot is one that standbys can keep a copy of.
SELECT format('SELECT * FROM pg_catalog.pg_create_logical_replication_slot(%L, ''pgoutput''%s)', tide.slot_name(),
              CASE WHEN current_setting('server_version_num')::integer >= 170000 THEN ', failover => true' END)
WHERE NOT EXISTS (SELECT FROM pg_catalog.pg_replication_slots WHERE slot_name = tide.slot_name())
\gexec

-- Starts the ledger at the slot. If messages were published before this, the relay's first start
-- replaces the slot and recovers them from the table.
SELECT tide.adopt_slot();

-- The slot keeps WAL while no relay runs. Capping that is safe, because a lost slot is repaired from
-- the table. As a superuser:
--
--   ALTER SYSTEM SET max_slot_wal_keep_size = '10GB';  SELECT pg_reload_conf();
SELECT slot_name, state, confirmed_lsn FROM tide.slot_status;
