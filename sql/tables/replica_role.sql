-- Inserts into tide_outbox_messages under session_replication_role = replica, as loaders make them.
--
-- PostgreSQL then reports the row and fires no trigger, and a view's trigger cannot be enabled ALWAYS. But it does
-- evaluate defaults. So those of two columns that no insert may set switch the role to origin, and the trigger
-- that fires after `publish` switches it back. Both run with the writer's rights: one who may not set it gets an error.

CREATE OR REPLACE FUNCTION tide._resume_replica_role() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF pg_catalog.current_setting('tide.was_replica', true) OPERATOR(pg_catalog.=) 'on' THEN
        PERFORM pg_catalog.set_config('session_replication_role', 'replica', true), pg_catalog.set_config('tide.was_replica', '', true);
    END IF;
    RETURN NEW;
END $$;

CREATE TRIGGER resume_replica_role INSTEAD OF INSERT ON tide.tide_outbox_messages
FOR EACH ROW EXECUTE FUNCTION tide._resume_replica_role();

CREATE OR REPLACE FUNCTION tide._set_replica_defaults() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v record;
BEGIN
    FOR v IN SELECT attname, atttypid::regtype AS type FROM pg_attribute
             WHERE attrelid = 'tide.tide_outbox_messages'::regclass AND attname IN ('consumed_at', 'consumer_group') AND NOT atthasdef LOOP
        EXECUTE format($default$ALTER VIEW tide.tide_outbox_messages ALTER %I SET DEFAULT
            CASE WHEN current_setting('session_replication_role') = 'replica'
                 THEN nullif(set_config('tide.was_replica', 'on', true) || set_config('session_replication_role', 'origin', true), 'onorigin')
            END::%s $default$, v.attname, v.type);
    END LOOP;
END $$;
