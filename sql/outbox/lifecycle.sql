-- Making, switching and dropping outboxes.

CREATE OR REPLACE FUNCTION tide._outbox_id(p_name text) RETURNS integer
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id integer := (SELECT id FROM tide.outboxes WHERE name = p_name);
BEGIN
    IF v_id IS NULL THEN
        PERFORM tide._raise_unknown('outbox', p_name, 'outbox_create');
    END IF;
    RETURN v_id;
END $$;

-- Keeps retention and outbox_drop away until this transaction ends. Whatever makes a reader, or
-- moves one back, must hold this before it looks at the ledger. Publishers never wait for it.
CREATE OR REPLACE FUNCTION tide._hold_outbox(p_name text) RETURNS integer
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id integer;
BEGIN
    SELECT id INTO v_id FROM tide.outboxes WHERE name = p_name FOR SHARE;
    IF NOT FOUND THEN
        PERFORM tide._raise_unknown('outbox', p_name, 'outbox_create');
    END IF;
    PERFORM tide._forget_pending(v_id);
    RETURN v_id;
END $$;

CREATE OR REPLACE FUNCTION tide.outbox_create_if_not_exists(
    p_name text, p_retention_hours integer DEFAULT 24, p_inline_threshold integer DEFAULT NULL
) RETURNS boolean LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id integer;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._check_name('outbox', p_name);
    PERFORM tide._check_range('p_retention_hours', p_retention_hours, 0, 876000);
    PERFORM tide._check_range('p_inline_threshold', coalesce(p_inline_threshold, 1), 1, 2147483647);
    -- Applications call this at every start; a conflict would use up a number each time.
    IF EXISTS (SELECT FROM tide.outboxes WHERE name = p_name) THEN
        RETURN false;
    END IF;
    PERFORM tide._require_rows();
    INSERT INTO tide.outboxes (name, retention_hours, inline_threshold)
    VALUES (p_name, p_retention_hours, p_inline_threshold)
    ON CONFLICT (name) DO NOTHING RETURNING id INTO v_id;
    -- Where the tables were emptied, the number may have been another outbox's.
    PERFORM tide._drop_rights(v_id), tide._set_pending_counter(v_id) WHERE v_id IS NOT NULL;
    RETURN FOUND;
END $$;

CREATE OR REPLACE FUNCTION tide.outbox_create(
    p_name text, p_retention_hours integer DEFAULT 24, p_inline_threshold integer DEFAULT NULL
) RETURNS void LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    IF NOT tide.outbox_create_if_not_exists(p_name, p_retention_hours, p_inline_threshold) THEN
        RAISE duplicate_object USING
            MESSAGE = format('outbox "%s" already exists', p_name),
            HINT = 'Use tide.outbox_create_if_not_exists, or another name.';
    END IF;
END $$;

CREATE OR REPLACE FUNCTION tide.outbox_enable(p_name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id integer := tide._outbox_id(p_name);
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    UPDATE tide.outboxes SET enabled = true WHERE id = v_id;
END $$;

CREATE OR REPLACE FUNCTION tide.outbox_disable(p_name text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id integer := tide._outbox_id(p_name);
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    UPDATE tide.outboxes SET enabled = false WHERE id = v_id;
END $$;

CREATE OR REPLACE FUNCTION tide.outbox_drop(p_name text, p_if_exists boolean DEFAULT false) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id integer;
    v_pipeline text;
    v_table regclass;
BEGIN
    PERFORM tide._refuse_public(tide._caller());
    PERFORM tide._check_name('outbox', p_name), tide._require_read_committed('outbox_drop');
    SELECT id INTO v_id FROM tide.outboxes WHERE name = p_name FOR UPDATE;
    IF NOT FOUND THEN
        IF p_if_exists IS NOT TRUE THEN
            PERFORM tide._raise_unknown('outbox', p_name, 'outbox_create');
        END IF;
        RETURN;
    END IF;

    SELECT min(name) INTO v_pipeline FROM tide.pipelines WHERE outbox_id = v_id;
    IF v_pipeline IS NOT NULL THEN
        RAISE dependent_objects_still_exist USING
            MESSAGE = format('outbox "%s" is used by pipeline "%s"', p_name, v_pipeline),
            HINT = format('Delete the pipeline first: SELECT tide.relay_delete(%L);', v_pipeline);
    END IF;

    SELECT min(f.relation) INTO v_table FROM tide._feeds() f WHERE f.outbox_id = v_id;
    IF v_table IS NOT NULL THEN
        RAISE dependent_objects_still_exist USING
            MESSAGE = format('outbox "%s" is fed by table %s', p_name, v_table),
            HINT = 'Call tide.outbox_detach or tide.disable_outbox first.';
    END IF;

    UPDATE tide.outboxes SET name = NULL, enabled = false WHERE id = v_id;
    PERFORM tide._drop_rights(v_id), tide._set_pending_counter(v_id);
    PERFORM tide.drop_consumer_group(name) FROM tide.groups WHERE outbox_id = v_id;
    PERFORM tide._trim_ledger(v_id, tide._head(v_id));
    -- In one snapshot, or a publisher that commits between the two would be left with half a message.
    WITH bodies AS (DELETE FROM tide.message_bodies WHERE outbox_id = v_id)
    DELETE FROM tide.messages WHERE outbox_id = v_id;
    DELETE FROM tide.scheduled WHERE outbox_id = v_id;
    UPDATE tide.claim_checks SET released = true WHERE outbox_id = v_id;
END $$;
