-- Advisory locks.

-- The first half of our advisory lock keys. The second half is 1 for the sequencer. Relay groups
-- use the following first halves.
CREATE OR REPLACE FUNCTION tide._lock_class() RETURNS integer LANGUAGE sql IMMUTABLE RETURN 1953038336;

-- The backends that hold one of this database's two-part advisory locks.
CREATE OR REPLACE VIEW tide.advisory_locks AS
SELECT classid::bigint AS class, objid::bigint AS key, pid
FROM pg_catalog.pg_locks
WHERE locktype = 'advisory' AND objsubid = 2 AND granted
  AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database());

-- Two GRANTs on one object at once would fail, and so would a GRANT beside a new definition.
CREATE OR REPLACE FUNCTION tide._lock_privileges() RETURNS void LANGUAGE sql
RETURN pg_advisory_xact_lock(tide._lock_class() - 12, 0);

-- Any role can take an advisory lock. A relay connects as a member of the schema's owner.
CREATE OR REPLACE FUNCTION tide._may_be_a_relay(p_pid integer) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    -- A backend that has only just begun is not in this transaction's snapshot of the activity.
    RETURN p_pid IS NOT NULL AND NOT EXISTS (
        SELECT FROM pg_stat_get_activity(p_pid) a, pg_namespace n WHERE n.nspname = 'tide' AND NOT pg_has_role(a.usesysid, n.nspowner, 'MEMBER'));
END $$;
