-- Publishing with the rights of an application's SECURITY DEFINER function, for a session that has none.
--
-- Our own such functions cannot see who called them, and an argument could lie. So the message passes through
-- a view with two triggers, which fire in the order of their names: one with the caller's rights, which notes
-- the role, and one with the owner's, which checks that role and publishes.

CREATE OR REPLACE VIEW tide._definer_messages AS
SELECT NULL::bigint AS id, NULL::text AS outbox_name, NULL::jsonb AS payload, NULL::jsonb AS headers, NULL::name AS role WHERE false;

CREATE OR REPLACE FUNCTION tide._note_definer() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    NEW.role := current_user;
    RETURN NEW;
END $$;

CREATE TRIGGER note_role INSTEAD OF INSERT ON tide._definer_messages
FOR EACH ROW EXECUTE FUNCTION tide._note_definer();

CREATE OR REPLACE FUNCTION tide._publish_for_definer() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_outbox integer;
    v_right regtype;
BEGIN
    -- After a restore without privileges, anybody could put this function on a view of their own.
    IF TG_RELID <> 'tide._definer_messages'::regclass THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('%s cannot publish in this way', TG_RELID::regclass), HINT = 'Call tide.outbox_publish_as_definer.';
    END IF;
    v_outbox := tide._outbox_id(NEW.outbox_name);
    v_right := to_regtype(tide._right_name('publish', v_outbox));
    IF (has_type_privilege(NEW.role, v_right::oid, 'USAGE') AND NOT has_type_privilege('public', v_right::oid, 'USAGE')) IS NOT TRUE
       AND tide._is_admin(NEW.role) IS NOT TRUE THEN
        PERFORM tide._refuse_role(NEW.role, format('publish to outbox "%s"', NEW.outbox_name),
                                  format('tide.grant_publish(%L, %L)', NEW.role, NEW.outbox_name));
    END IF;
    NEW.id := (tide._publish(v_outbox, ARRAY[NEW.payload], ARRAY[NEW.headers]))[1];
    RETURN NEW;
END $$;

CREATE TRIGGER publish INSTEAD OF INSERT ON tide._definer_messages
FOR EACH ROW EXECUTE FUNCTION tide._publish_for_definer();

CREATE OR REPLACE FUNCTION tide.outbox_publish_as_definer(p_name text, p_payload jsonb, p_headers jsonb DEFAULT '{}')
RETURNS bigint LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_id bigint;
BEGIN
    INSERT INTO tide._definer_messages (outbox_name, payload, headers) VALUES (p_name, p_payload, p_headers) RETURNING id INTO v_id;
    IF v_id IS NULL THEN
        RAISE object_not_in_prerequisite_state USING
            MESSAGE = 'outbox_publish_as_definer relies on triggers, which do not fire while session_replication_role is replica',
            HINT = 'Call tide.outbox_publish there.';
    END IF;
    RETURN v_id;
END $$;
