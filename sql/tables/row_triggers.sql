-- Putting an attached table's triggers on, and taking them off. This runs with the caller's rights.

-- The statements that give a table the triggers of p_settings, or with NULL take them off. There are none if it has them.
-- They are for each row, not each statement: only so do they fire for an insert straight into a partition.
CREATE OR REPLACE FUNCTION tide._row_trigger_changes(p_outbox integer, p_table regclass, p_settings jsonb) RETURNS text[]
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    WITH triggers(name, event, callee, arguments, is_wanted) AS (VALUES
        -- The status command, also that of release 0.1.0, reads the id column from here.
        ('tide_publish_' || p_outbox, 'AFTER INSERT', '_publish_row_' || p_outbox, ARRAY[p_outbox::text, p_settings ->> 'id'], p_settings IS NOT NULL),
        ('tide_move_' || p_outbox, 'BEFORE UPDATE OR DELETE', '_publish_row_' || p_outbox, ARRAY[p_outbox::text],
         p_settings IS NOT NULL AND (SELECT relkind = 'p' FROM pg_class WHERE oid = p_table)),
        ('tide_stamp_' || p_outbox, 'BEFORE INSERT', '_stamp_row',
         array_remove(ARRAY[p_settings ->> 'dispatched', nullif(tide._stamp_expression(p_table, p_settings ->> 'dispatched'), 'clock_timestamp()')], NULL),
         p_settings #> '{given,p_stamp_dispatched}' IS NOT NULL)
    ), tables AS (SELECT oid FROM tide._table_tree(p_table) WHERE oid = p_table OR relispartition
    ), firing(mode) AS (SELECT CASE WHEN p_settings #> '{given,p_always}' IS NULL THEN 'O' ELSE 'A' END)
    SELECT ARRAY(
        SELECT format('DROP TRIGGER %I ON %s', tgname, p_table) FROM pg_trigger
        WHERE tgrelid = p_table AND tgparentid = 0
          AND (tgname::text IN (SELECT name FROM triggers WHERE NOT is_wanted)
               OR tgname IN (SELECT trigger FROM tide._orphaned_triggers() WHERE relation = p_table AND trigger !~ '^tide_change_'))
    ) || ARRAY(
        SELECT format('CREATE OR REPLACE TRIGGER %I %s ON %s FOR EACH ROW EXECUTE FUNCTION tide.%I(%s)', name, event, p_table, callee,
                      (SELECT string_agg(quote_literal(a), ', ') FROM unnest(arguments) a))
               || concat((SELECT string_agg(format('; ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', oid::regclass, name), '') FROM tables WHERE mode = 'A'))
        FROM triggers, firing
        WHERE is_wanted AND EXISTS (
            SELECT FROM tables c WHERE NOT EXISTS (
                SELECT FROM pg_trigger t
                WHERE t.tgrelid = c.oid AND t.tgname = name::name AND t.tgfoid = to_regproc('tide.' || callee) AND t.tgenabled::text = mode
                  AND t.tgargs = (SELECT string_agg(convert_to(a, getdatabaseencoding()) || decode('00', 'hex'), '') FROM unnest(arguments) a))))
$$;

CREATE OR REPLACE FUNCTION tide._set_row_triggers(p_outbox integer, p_table regclass, p_settings jsonb) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_statement text;
BEGIN
    FOREACH v_statement IN ARRAY tide._row_trigger_changes(p_outbox, p_table, p_settings) LOOP
        EXECUTE v_statement;
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION tide._take_triggers_off(p_outbox integer, p_table regclass) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._lock_feeding_table(p_table, p_to_drop => true);
    SELECT tide._set_row_triggers(p_outbox, p_table, NULL), tide._set_stamp_function(p_outbox, p_table, false);
$$;
