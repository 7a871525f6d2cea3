-- Publishing each insert into an application's own outbox table. feeding.sql explains whose rights each part runs with.

-- For calls that run with their caller's rights. relation is the table that has the trigger now.
CREATE OR REPLACE FUNCTION tide._attachment(p_outbox integer, OUT relation regclass, OUT names text[], OUT settings jsonb)
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    -- In one snapshot, or a first attach beside this one would look like a table that has lost its trigger.
    SELECT f.names, coalesce(f.settings, tide._settings_of_trigger(p_outbox, t.relation)), t.relation INTO names, settings, relation
    FROM (SELECT min(found.relation)::regclass FROM tide._feeds() found WHERE found.outbox_id = p_outbox AND found.kind = 'rows') t(relation)
    LEFT JOIN tide.feeds f ON f.outbox_id = p_outbox AND f.kind = 'rows';
END $$;

-- Unlike _outbox_to_feed, it locks nothing.
CREATE OR REPLACE FUNCTION tide._outbox_number(p_name text) RETURNS integer
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._refuse_public(tide._caller());
    SELECT tide._outbox_id(p_name)
$$;

-- Receivers deduplicate on "<outbox>:<row id>", which nothing else in the outbox may then be called.
CREATE OR REPLACE FUNCTION tide._reserve_row_ids(p_outbox integer, p_table regclass) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_name text := (SELECT name FROM tide.outboxes WHERE id = p_outbox);
    v_other regclass := (SELECT f.relation FROM tide._feeds() f WHERE f.outbox_id = p_outbox AND f.kind = 'rows' LIMIT 1);
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    IF v_other = p_table THEN
        RETURN;
    ELSIF v_other IS NOT NULL THEN
        RAISE duplicate_object USING
            MESSAGE = format('table %s is already attached to outbox "%s"', v_other, v_name),
            HINT = 'Give each table an outbox of its own: receivers would take rows with equal ids for duplicates.';
    ELSIF tide._head(p_outbox) > 0 OR EXISTS (SELECT FROM tide.messages WHERE outbox_id = p_outbox) THEN
        RAISE WARNING USING
            MESSAGE = format('outbox "%s" has had messages, whose event ids the rows of %s may repeat', v_name, p_table),
            HINT = 'An inbox drops a repeated event id. Unless the row ids are new to it, attach the table to a new outbox.';
    END IF;
    UPDATE tide.outboxes SET has_row_ids = true WHERE id = p_outbox AND NOT has_row_ids;
END $$;

-- Stores the settings and writes the trigger's function, where they differ. Returns whether the settings did.
CREATE OR REPLACE FUNCTION tide._save_attachment(p_outbox integer, p_table regclass, p_settings jsonb) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_differs boolean;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    v_differs := NOT EXISTS (SELECT FROM tide.feeds WHERE outbox_id = p_outbox AND kind = 'rows' AND relation = p_table
                                                      AND names = ARRAY[p_table::text] AND settings = p_settings);
    IF v_differs THEN
        -- Also keeps two tables from being attached at once.
        PERFORM tide._lock_privileges();
        PERFORM tide._reserve_row_ids(p_outbox, p_table);
        INSERT INTO tide.feeds AS f (outbox_id, kind, relation, names, settings, stamped_position)
        VALUES (p_outbox, 'rows', p_table, ARRAY[p_table::text], p_settings,
                CASE WHEN p_settings #> '{given,p_stamp_delivered}' IS NOT NULL THEN tide._floor(p_outbox) END)
        ON CONFLICT (outbox_id) WHERE kind = 'rows' DO UPDATE
        SET relation = excluded.relation, names = excluded.names, settings = excluded.settings, stamp_error = NULL,
            stamped_position = CASE WHEN excluded.stamped_position IS NOT NULL THEN coalesce(f.stamped_position, excluded.stamped_position) END;
    END IF;
    PERFORM tide._write_row_function(f, p_table) FROM tide.feeds f WHERE outbox_id = p_outbox AND kind = 'rows';
    RETURN v_differs;
END $$;

-- Stops expecting the tables that have lost their triggers, or p_table among them. Returns whether there was one.
CREATE OR REPLACE FUNCTION tide._forget_lost_feeds(p_outbox integer, p_table regclass) RETURNS boolean
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_found boolean;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    DELETE FROM tide.feeds f USING tide._expected_feeds() e
    WHERE f.id = (e.feed).id AND f.outbox_id = p_outbox AND e.relation IS NULL
      AND (p_table IS NULL OR p_table = f.relation OR p_table::text = ANY (f.names));
    v_found := FOUND;
    DELETE FROM tide.unstamped_rows WHERE outbox_id = p_outbox AND tide._stamped_through(p_outbox) IS NULL;
    PERFORM tide._drop_unused_row_functions();
    RETURN v_found;
END $$;

-- Attaching again replaces the settings. Applications do so at every start, so it takes the table's lock only
-- to change a trigger. Returns how many existing rows it published.
CREATE OR REPLACE FUNCTION tide.outbox_attach(
    p_outbox text, p_table regclass, p_id_column text DEFAULT NULL, p_key_column text DEFAULT NULL,
    p_type_column text DEFAULT NULL, p_payload_column text DEFAULT NULL, p_publish_existing boolean DEFAULT false,
    p_stamp_dispatched boolean DEFAULT false, p_dispatched_column text DEFAULT NULL, p_header_columns text[] DEFAULT NULL,
    p_always boolean DEFAULT false, p_stamp_delivered boolean DEFAULT false, p_aggregate_type_column text DEFAULT NULL,
    p_verbatim boolean DEFAULT false, p_unsent text DEFAULT NULL
) RETURNS bigint LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    v_outbox integer := tide._outbox_number(p_outbox);
    v_before record := tide._attachment(v_outbox);
    -- The same table, or one that a migration has put in its place.
    v_continues boolean := (v_before.relation = p_table OR p_table::text = ANY (v_before.names)) IS TRUE;
    v_settings jsonb;
    v_changes text[];
    v_child regclass;
BEGIN
    PERFORM tide._check_feeding_table(p_table);
    IF p_unsent IS NOT NULL AND p_publish_existing IS NOT TRUE THEN
        RAISE invalid_parameter_value USING
            MESSAGE = 'p_unsent picks existing rows, and none are to be published', HINT = 'Also pass p_publish_existing => true.';
    END IF;
    v_settings := tide._choose_settings(p_table, jsonb_strip_nulls(jsonb_build_object(
        'p_id_column', p_id_column, 'p_key_column', p_key_column, 'p_type_column', p_type_column, 'p_payload_column', p_payload_column,
        'p_aggregate_type_column', p_aggregate_type_column, 'p_dispatched_column', p_dispatched_column, 'p_header_columns', p_header_columns::text,
        'p_stamp_dispatched', nullif(p_stamp_dispatched, false)::text, 'p_stamp_delivered', nullif(p_stamp_delivered, false)::text,
        'p_always', nullif(p_always, false)::text, 'p_verbatim', nullif(p_verbatim, false)::text)), CASE WHEN v_continues THEN v_before.settings END);
    PERFORM tide._check_columns(p_table, v_settings), tide._check_stamps(p_table, v_settings);

    v_changes := tide._row_trigger_changes(v_outbox, p_table, v_settings);
    IF v_changes <> '{}' THEN
        PERFORM tide._lock_feeding_table(p_table, starts_with(v_changes[1], 'DROP')), tide._outbox_to_feed(p_outbox);
    END IF;
    -- Another session may have attached it meanwhile.
    v_before := tide._attachment(v_outbox);
    IF v_continues AND (v_before.relation IS DISTINCT FROM p_table OR EXISTS (
        SELECT FROM pg_trigger WHERE tgname = ('tide_publish_' || v_outbox)::name AND tgenabled IN ('D', 'R')))
    THEN
        PERFORM tide._take_triggers_off(v_outbox, v_before.relation) WHERE v_before.relation <> p_table;
        RAISE WARNING USING
            MESSAGE = format('table %s had stopped feeding outbox "%s", so rows that were inserted meanwhile were not published', p_table, p_outbox),
            HINT = 'To publish them, call tide.outbox_detach, and attach it with p_publish_existing and p_unsent.';
    END IF;
    IF tide._save_attachment(v_outbox, p_table, v_settings) THEN
        PERFORM tide._tell_settings(p_outbox, p_table, v_settings);
    END IF;
    PERFORM tide._set_row_triggers(v_outbox, p_table, v_settings) WHERE v_changes <> '{}';
    PERFORM tide._set_stamp_function(v_outbox, p_table, p_stamp_delivered IS TRUE);
    IF v_before.relation = p_table THEN
        -- Unstamped rows would go out again at every start.
        RETURN 0;
    END IF;

    SELECT min(c.oid)::regclass INTO v_child FROM tide._table_tree(p_table) c
    WHERE NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = c.oid AND tgname = ('tide_publish_' || v_outbox)::name);
    IF v_child IS NOT NULL THEN
        RAISE wrong_object_type USING
            MESSAGE = format('table %s inherits from %s, and its rows would go unpublished', v_child, p_table),
            HINT = 'Use PARTITION BY in place of inheritance.';
    END IF;
    RETURN CASE WHEN p_publish_existing THEN tide._publish_existing_rows(p_outbox, p_table, v_settings, p_unsent) ELSE 0 END;
END $$;

-- Without p_table, detaches whichever table is attached, and forgets those that were dropped.
CREATE OR REPLACE FUNCTION tide.outbox_detach(p_outbox text, p_table regclass DEFAULT NULL) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_outbox integer := tide._outbox_to_feed(p_outbox);
    v_was_attached boolean;
BEGIN
    PERFORM tide._take_triggers_off(v_outbox, f.relation) FROM tide._feeds() f
    WHERE f.outbox_id = v_outbox AND f.kind = 'rows' AND f.relation = coalesce(p_table, f.relation);
    v_was_attached := FOUND;
    IF NOT tide._forget_lost_feeds(v_outbox, p_table) AND NOT v_was_attached THEN
        RAISE undefined_object USING
            MESSAGE = format('%s attached to outbox "%s"',
                             coalesce('table ' || p_table || ' is not', 'no table is'), p_outbox),
            HINT = format('SELECT tide.outbox_status(%L); lists the tables that feed it.', p_outbox);
    END IF;
END $$;
