-- Publishing a table's changes, one message for each statement. feeding.sql explains whose rights
-- each part runs with.

CREATE OR REPLACE FUNCTION tide._outboxes_to_consume() RETURNS integer[]
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN ARRAY(SELECT id FROM tide.outboxes WHERE tide._caller_may('consume', id));

-- outbox_id is the message's id.
CREATE OR REPLACE VIEW tide.outbox_delta_rows WITH (security_barrier) AS
SELECT d.message_id AS outbox_id, d.row_num, d.row_op, d.row_data
FROM tide.claim_checks c JOIN tide.delta_rows d USING (message_id)
WHERE (NOT c.released OR EXISTS (SELECT FROM tide.dead_letters l WHERE l.message_id = c.message_id))
  AND c.outbox_id = ANY ((SELECT tide._outboxes_to_consume())::integer[]);

-- An expression for a row of the table as a JSON object.
CREATE OR REPLACE FUNCTION tide._row_as_json(p_table regclass) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN (SELECT format('(SELECT to_jsonb(r.*) FROM (SELECT %s) r)',
                          string_agg(format('%s AS %I', tide._as_json(attname), attname), ', ' ORDER BY attnum))
            FROM pg_attribute WHERE attrelid = p_table AND attnum > 0 AND NOT attisdropped);
END $$;

-- Publishes the (row_op, row_data) pairs of a cursor, deletions first, as one message, and closes it.
-- The rows move to delta_rows once there are more than p_inline_rows, or they near the size limit.
CREATE OR REPLACE FUNCTION tide._publish_rows(
    p_outbox integer, p_table regclass, p_inline_rows integer, p_rows refcursor, p_truncated boolean DEFAULT false
) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_op text;
    v_row jsonb;
    v_rows jsonb[] := '{}';
    v_bytes bigint := 0;
    v_count bigint := 0;
    v_deleted bigint := 0;
    v_id bigint;
    v_more boolean := NOT p_truncated;
BEGIN
    WHILE v_more LOOP
        FETCH p_rows INTO v_op, v_row;
        v_more := FOUND;
        IF v_more THEN
            v_rows := array_append(v_rows, v_row);
            v_bytes := v_bytes + octet_length(convert_to(v_row::text, 'UTF8')) + 2;
            v_count := v_count + 1;
            v_deleted := v_deleted + (v_op = 'D')::integer;
        ELSE
            CLOSE p_rows;
        END IF;
        IF v_bytes > 8388608 OR (NOT v_more AND (v_count > p_inline_rows OR v_id IS NOT NULL)) THEN
            IF v_id IS NULL THEN
                PERFORM pg_current_xact_id();
                PERFORM tide._leave_used_ids(false) WHERE NOT tide._ids_are_at_home();
                INSERT INTO tide.claim_checks (message_id, outbox_id) VALUES (nextval('tide.message_ids'), p_outbox)
                RETURNING message_id INTO v_id;
            END IF;
            INSERT INTO tide.delta_rows (message_id, row_num, row_op, row_data)
            SELECT v_id, r.n, CASE WHEN r.n <= v_deleted THEN 'D' ELSE 'I' END, r.row_data
            FROM (SELECT v_count - cardinality(v_rows) + n AS n, row_data
                  FROM unnest(v_rows) WITH ORDINALITY AS held(row_data, n)) r;
            v_rows := '{}';
            v_bytes := 0;
        END IF;
    END LOOP;

    IF v_count > 0 OR p_truncated THEN
        PERFORM tide._publish(p_outbox, ARRAY[jsonb_build_object(
            'table', p_table::text, 'truncated', p_truncated, 'is_claim_check', v_id IS NOT NULL,
            'deleted', to_jsonb(v_rows[1:least(v_deleted, cardinality(v_rows))]), 'deleted_count', v_deleted,
            'inserted', to_jsonb(v_rows[least(v_deleted, cardinality(v_rows)) + 1:]), 'inserted_count', v_count - v_deleted
        )], ARRAY[jsonb_build_object(
            'key', p_table::text, 'event_type', CASE WHEN p_truncated THEN 'table.truncated' ELSE 'table.changed' END
        )], v_id);
    END IF;
END $$;

-- Publishes the net effect of the staged rows: a row that was inserted and deleted again cancels out,
-- or a reader that applies the deletions first would be left with it.
CREATE OR REPLACE FUNCTION tide._publish_staged(p_table regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_xid xid8 := pg_current_xact_id();
    v tide.staged_rows;
    v_rows refcursor;
BEGIN
    SELECT * INTO v FROM tide.staged_rows WHERE xid = v_xid AND relation = p_table LIMIT 1;
    IF NOT FOUND THEN
        RETURN;
    END IF;
    OPEN v_rows FOR
        SELECT CASE WHEN net.times < 0 THEN 'D' ELSE 'I' END, net.row_text::jsonb
        FROM (SELECT row_data::text COLLATE "C" AS row_text, sum(CASE row_op WHEN 'D' THEN -1 ELSE 1 END) AS times
              FROM tide.staged_rows WHERE xid = v_xid AND relation = p_table GROUP BY 1) net,
             generate_series(1, abs(net.times))
        ORDER BY net.times > 0;
    PERFORM tide._publish_rows(v.outbox_id, p_table, v.inline_rows, v_rows);
    DELETE FROM tide.staged_rows WHERE xid = v_xid AND relation = p_table;
END $$;

CREATE OR REPLACE FUNCTION tide._publish_leftovers() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._publish_staged(NEW.relation);
    RETURN NULL;
END $$;

-- The count of open triggers is a setting, which any session can change. That can delay a message
-- until the commit, but not suppress it.
CREATE CONSTRAINT TRIGGER publish_leftovers AFTER INSERT ON tide.staged_rows DEFERRABLE INITIALLY DEFERRED
FOR EACH ROW WHEN (NEW.is_guard) EXECUTE FUNCTION tide._publish_leftovers();

-- Fires before and after each statement. The settings make a row print the same in every session.
CREATE OR REPLACE FUNCTION tide._publish_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET TimeZone = 'UTC' SET DateStyle = 'ISO'
SET IntervalStyle = 'postgres' SET extra_float_digits = 3 SET bytea_output = 'hex' SET jit = off AS $$
DECLARE
    v_outbox integer := TG_ARGV[0]::integer;
    v_inline_rows integer := TG_ARGV[1]::integer;
    v_setting text := 'tide.open_changes_' || TG_RELID;
    v_open integer := coalesce(nullif(current_setting(v_setting, true), ''), '0')::integer;
    v_xid xid8 := pg_current_xact_id_if_assigned();
    v_row text;
    v_query text;
    v_rows refcursor;
BEGIN
    IF tide._is_open() THEN
        PERFORM tide._refuse_public(pg_get_userbyid(relowner)) FROM pg_class WHERE oid = TG_RELID;
    END IF;
    IF TG_OP = 'TRUNCATE' THEN
        PERFORM tide._publish_staged(TG_RELID);
        -- A test suite that empties every table takes the outbox along, and leaves nobody to tell.
        PERFORM tide._publish_rows(v_outbox, TG_RELID, v_inline_rows, NULL, p_truncated => true)
        WHERE EXISTS (SELECT FROM tide.outboxes WHERE id = v_outbox);
        RETURN NULL;
    END IF;
    v_open := CASE TG_WHEN WHEN 'BEFORE' THEN v_open + 1 ELSE greatest(v_open - 1, 0) END;
    PERFORM set_config(v_setting, v_open::text, true);
    IF TG_WHEN = 'BEFORE' THEN
        RETURN NULL;
    END IF;

    v_row := tide._row_as_json(TG_RELID);
    v_query := concat_ws(' UNION ALL ',
        CASE WHEN TG_OP <> 'INSERT' THEN format('SELECT ''D'', %s FROM tide_old_rows', v_row) END,
        CASE WHEN TG_OP <> 'DELETE' THEN format('SELECT ''I'', %s FROM tide_new_rows', v_row) END);
    -- Foreign keys' actions can update one row twice within one trigger's rows, which then need netting too.
    IF v_open = 0 AND NOT EXISTS (SELECT FROM tide.staged_rows WHERE xid = v_xid AND relation = TG_RELID)
       AND NOT (TG_OP = 'UPDATE' AND EXISTS (
           SELECT FROM pg_constraint WHERE conrelid = TG_RELID AND (confdeltype IN ('n', 'd') OR confupdtype IN ('c', 'n', 'd'))))
    THEN
        OPEN v_rows NO SCROLL FOR EXECUTE v_query;
        PERFORM tide._publish_rows(v_outbox, TG_RELID, v_inline_rows, v_rows);
        RETURN NULL;
    END IF;

    -- A refresh may defer no trigger, and looks for leftovers itself.
    EXECUTE format('INSERT INTO tide.staged_rows (outbox_id, relation, inline_rows, is_guard, row_op, row_data) '
                   'SELECT $1, $2, $3, $4 AND row_number() OVER () = 1, changed.* FROM (%s) changed', v_query)
    USING v_outbox, TG_RELID, v_inline_rows, v_open > 0 AND NOT tide._is_refreshing();
    IF v_open = 0 THEN
        PERFORM tide._publish_staged(TG_RELID);
    END IF;
    RETURN NULL;
END $$;

-- Makes the outbox, or takes up one that was named on purpose or that disable_outbox left behind.
CREATE OR REPLACE FUNCTION tide._outbox_for_changes(p_name text, p_retention_hours integer, p_was_named boolean) RETURNS integer
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    IF tide.outbox_create_if_not_exists(p_name, p_retention_hours) THEN
        UPDATE tide.outboxes SET for_changes = true WHERE name = p_name;
    ELSIF NOT p_was_named THEN
        UPDATE tide.outboxes o SET retention_hours = p_retention_hours
        WHERE name = p_name AND for_changes AND NOT EXISTS (SELECT FROM tide._feeds() f WHERE f.outbox_id = o.id);
        IF NOT FOUND THEN
            RAISE duplicate_object USING
                MESSAGE = format('outbox "%s" already exists', p_name),
                HINT = format('Pass p_outbox => another name, or %L to share that outbox.', p_name);
        END IF;
    END IF;
    RETURN tide._hold_outbox(p_name);
END $$;

-- Publishes rows as inserted. They come as values: a caller's cursor would run with the owner's rights.
CREATE OR REPLACE FUNCTION tide._publish_inserted(p_outbox integer, p_table regclass, p_inline_rows integer, p_rows jsonb[])
RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_rows refcursor;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    OPEN v_rows FOR SELECT 'I', unnest(p_rows);
    PERFORM tide._publish_rows(p_outbox, p_table, p_inline_rows, v_rows);
END $$;

CREATE OR REPLACE FUNCTION tide._publish_table(p_outbox integer, p_table regclass, p_inline_rows integer) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET TimeZone = 'UTC' SET DateStyle = 'ISO'
SET IntervalStyle = 'postgres' SET extra_float_digits = 3 SET bytea_output = 'hex' SET row_security = off AS $$
DECLARE
    v_rows jsonb[];
BEGIN
    PERFORM tide._check_may_read(p_table);
    FOR v_rows IN EXECUTE format(
        'SELECT array_agg(row_data) FROM (SELECT %s AS row_data, row_number() OVER () - 1 AS n FROM %s) numbered '
        'GROUP BY n / 1000',
        tide._row_as_json(p_table), p_table)
    LOOP
        PERFORM tide._publish_inserted(p_outbox, p_table, p_inline_rows, v_rows);
    END LOOP;
END $$;

-- Returns the outbox's name.
CREATE OR REPLACE FUNCTION tide.enable_outbox(
    p_table regclass, p_retention_hours integer DEFAULT 24, p_inline_rows integer DEFAULT 1000,
    p_outbox text DEFAULT NULL, p_publish_existing boolean DEFAULT false
) RETURNS text LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_name text;
    v_outbox integer;
    v record;
BEGIN
    PERFORM tide._check_range('p_inline_rows', p_inline_rows, 0, 2147483647), tide._lock_feeding_table(p_table);
    SELECT f.outbox_name INTO v_name FROM tide._feeds() f WHERE f.relation = p_table AND f.kind = 'changes';
    IF FOUND THEN
        RAISE duplicate_object USING
            MESSAGE = format('table %s already publishes its changes to outbox "%s"', p_table, v_name),
            HINT = format('To change the settings, first: SELECT tide.disable_outbox(%L);', p_table);
    ELSIF EXISTS (SELECT FROM pg_inherits WHERE inhrelid = p_table) THEN
        RAISE wrong_object_type USING
            MESSAGE = format('table %s is a partition or child, so statements on its parent would go unpublished', p_table),
            HINT = 'Enable the outbox on the parent.';
    ELSIF EXISTS (SELECT FROM pg_class WHERE oid = p_table AND (relkind = 'p' OR relhassubclass)) THEN
        RAISE WARNING USING
            MESSAGE = format('statements that name a partition or child of %s are not published', p_table),
            HINT = 'Write through the parent.';
    END IF;

    v_name := coalesce(p_outbox, (SELECT relname FROM pg_class WHERE oid = p_table));
    v_outbox := tide._outbox_for_changes(v_name, p_retention_hours, p_outbox IS NOT NULL);
    PERFORM tide._note_changes_feed(p_table, v_outbox, p_inline_rows);
    FOR v IN SELECT * FROM (VALUES
        ('begin', 'BEFORE INSERT OR UPDATE OR DELETE', ''),
        ('insert', 'AFTER INSERT', 'REFERENCING NEW TABLE tide_new_rows'),
        ('update', 'AFTER UPDATE', 'REFERENCING OLD TABLE tide_old_rows NEW TABLE tide_new_rows'),
        ('delete', 'AFTER DELETE', 'REFERENCING OLD TABLE tide_old_rows'),
        ('truncate', 'AFTER TRUNCATE', '')
    ) triggers(name, event, transition) LOOP
        EXECUTE format('CREATE OR REPLACE TRIGGER %I %s ON %s %s FOR EACH STATEMENT EXECUTE FUNCTION tide._publish_change(%L, %L)',
                       'tide_change_' || v.name, v.event, p_table, v.transition, v_outbox, p_inline_rows);
    END LOOP;
    IF p_publish_existing THEN
        PERFORM tide._publish_table(v_outbox, p_table, p_inline_rows);
    END IF;
    RETURN v_name;
END $$;

-- The outbox stays, with the messages that its readers have yet to get.
CREATE OR REPLACE FUNCTION tide.disable_outbox(p_table regclass, p_if_exists boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_trigger name;
BEGIN
    PERFORM tide._lock_feeding_table(p_table, p_to_drop => true);
    PERFORM tide._note_changes_feed(p_table, NULL);
    FOR v_trigger IN SELECT tgname FROM pg_trigger WHERE tgrelid = p_table AND tgfoid = 'tide._publish_change'::regproc LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', v_trigger, p_table);
    END LOOP;
    IF NOT FOUND AND p_if_exists IS NOT TRUE THEN
        RAISE undefined_object USING
            MESSAGE = format('table %s does not publish its changes', p_table),
            HINT = 'Check the name. For a table given to tide.outbox_attach, call tide.outbox_detach.';
    END IF;
END $$;
