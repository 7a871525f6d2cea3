v_known := ARRAY(SELECT 'schema ' || v_schema WHERE v_schema IS NOT NULL
                 UNION ALL SELECT 'relation ' || oid FROM pg_class WHERE relnamespace = v_schema
                 UNION ALL SELECT 'function ' || oid FROM pg_proc WHERE pronamespace = v_schema
                 UNION ALL SELECT 'type ' || oid FROM pg_type WHERE typnamespace = v_schema);
-- Whoever installs, the functions must run with the owner's rights and no greater.
IF v_schema IS NULL THEN
    CREATE SCHEMA tide;
ELSIF pg_get_userbyid(v_owner) <> current_user THEN
    PERFORM set_config('role', pg_get_userbyid(v_owner), true);
END IF;
-- The lock of tide._lock_privileges(), which may not exist yet.
PERFORM pg_advisory_xact_lock(1953038324, 0);

FOREACH v_step SLICE 1 IN ARRAY v_migrations LOOP
    CONTINUE WHEN v_installed -> 'migrations' @> to_jsonb(left(v_step[1], 3)::integer);
    EXECUTE v_step[2];
    v_applied := v_applied || v_step[1];
END LOOP;

-- The script may have been saved with other line ends.
v_definitions := replace(v_definitions::text, chr(13), '')::text[];
-- The first definitions apply the rest, so they are compared by their bodies alone.
FOREACH v_step SLICE 1 IN ARRAY v_definitions[1:@tools@] LOOP
    CONTINUE WHEN EXISTS (SELECT FROM pg_proc
                          WHERE pronamespace = 'tide'::regnamespace AND proname = v_step[2] AND strpos(v_step[3], '$$' || prosrc || '$$') > 0);
    EXECUTE v_step[3];
END LOOP;
v_aside := tide._set_aside(v_retired);
-- Applications insert into this view, and would wait from its change until the commit.
v_last := (SELECT relname FROM pg_class WHERE oid = to_regclass('tide.tide_outbox_messages'));
FOREACH v_step SLICE 1 IN ARRAY v_definitions LOOP
    CONTINUE WHEN split_part(v_step[2], ' ', 1) = v_last;
    IF tide._define(v_step[1], v_step[2], v_step[3]) THEN
        v_changed := v_changed || (v_step[1] || ' ' || v_step[2]);
    END IF;
END LOOP;
@pgtrickle@
v_notes := v_notes || ARRAY(SELECT tide._converge(v_known, v_aside));
FOREACH v_step SLICE 1 IN ARRAY v_definitions LOOP
    CONTINUE WHEN split_part(v_step[2], ' ', 1) IS DISTINCT FROM v_last;
    IF tide._define(v_step[1], v_step[2], v_step[3]) THEN
        v_changed := v_changed || (v_step[1] || ' ' || v_step[2]);
    END IF;
END LOOP;
v_notes := v_notes || ARRAY(SELECT tide._converge_for_writers());

IF v_installed -> 'digest' = v_release -> 'digest' AND v_changed <> '{}' THEN
    v_notes := format('Restored %s.', array_to_string(v_changed, ', ')) || v_notes;
END IF;
v_outcome := CASE WHEN v_installed IS NULL THEN format('Installed schema tide %s.', v_release ->> 'version')
                  WHEN v_installed -> 'digest' = v_release -> 'digest' THEN 'Schema tide is up to date.'
                  ELSE format('Upgraded schema tide from %s to %s.', v_installed ->> 'version', v_release ->> 'version') END;
v_outcome := v_outcome || CASE WHEN v_adds_pgtrickle THEN ' Added schema pgtrickle.' ELSE '' END;
-- On a first install, making the rows is no news.
v_notes := CASE WHEN v_installed IS NULL THEN '{}' ELSE v_notes END;
