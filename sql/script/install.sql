-- Installs pg-tide's schema "tide", or upgrades and mends the one that is there.
--
-- It is one statement, which does everything or nothing, inside a transaction or by itself. Running it
-- again is harmless. It waits only briefly for each lock, so that nobody queues behind it, and tries
-- again for as long as the setting tide.install_timeout says: by default a minute.
DO $pg_tide$
DECLARE
    v_migrations text[] := ARRAY[@migrations@];
    v_definitions text[] := ARRAY[@definitions@];
    v_wants_pgtrickle boolean := @wants_pgtrickle@;
    v_adds_pgtrickle boolean;
    v_pgtrickle text[] := ARRAY[@pgtrickle_definitions@];
    v_retired text[] := ARRAY[@retired@];
    @variables@
    v_settings jsonb := jsonb_build_object(
        'search_path', 'pg_catalog, pg_temp', 'role', current_setting('role'), 'lock_timeout', '0',
        'check_function_bodies', 'off', 'standard_conforming_strings', 'on', 'quote_all_identifiers', 'off',
        'array_nulls', 'on', 'jit', 'off', 'client_min_messages', 'warning');
    v_own_settings jsonb := (SELECT jsonb_object_agg(name, current_setting(name)) FROM jsonb_object_keys(v_settings) name);
    v_give_up timestamptz;
    v_step text[];
    v_name text;
    v_last text;
    v_known text[];
    v_open text[];
    v_aside jsonb;
    v_applied text[];
    v_changed text[];
    v_outcome text;
    v_notes text[];
BEGIN
    PERFORM set_config(key, value, true) FROM jsonb_each_text(v_settings);
    -- Installers take turns. The key is "pg-tide!" in ASCII.
    PERFORM pg_advisory_xact_lock(x'70672d7469646521'::bigint);
    v_give_up := clock_timestamp() + coalesce(nullif(current_setting('tide.install_timeout', true), ''), '1 min')::interval;
    PERFORM set_config('lock_timeout', '150ms', true);
    LOOP
        SELECT '{}', '{}', '{}' INTO v_applied, v_changed, v_notes;
        v_open := ARRAY(SELECT DISTINCT virtualtransaction FROM pg_locks);
        BEGIN
            @owners@
            @inspect@
            IF v_is_newer THEN
                v_outcome := format('Schema tide is of the later release %s, on which this one runs. It was left as it is.', v_installed ->> 'version');
                EXIT;
            END IF;
            @apply@
            EXIT;
        -- Leaving the block gives up every lock that it took.
        EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
            -- Which lock it was is not known. These held one throughout, and the oldest come first.
            SELECT concat('the schema "tide" is in use', ' by ' || string_agg(who, ' or ')) INTO v_outcome FROM (
                SELECT format('backend %s (%s)', a.pid, concat_ws(', ', nullif(a.application_name, ''), 'user ' || a.usename)) AS who
                FROM pg_stat_activity a
                WHERE a.datname = current_database() AND a.pid <> pg_backend_pid() AND a.pid IN (
                    SELECT l.pid FROM pg_locks l JOIN pg_class c ON c.oid = l.relation JOIN pg_namespace n ON n.nspname = 'tide'
                    WHERE l.virtualtransaction = ANY (v_open) AND (c.relnamespace = n.oid OR (c.relkind = 'v' AND c.relowner = n.nspowner)))
                ORDER BY greatest(age(a.backend_xmin), age(a.backend_xid)) DESC NULLS LAST, a.pid LIMIT 3) holders;
            -- init tries again in a new transaction. An error would put this script in the server's log each time.
            IF current_setting('tide.install_report', true) = 'wanted' THEN
                PERFORM set_config('tide.install_report', jsonb_build_object('blocked', v_outcome)::text, false);
                RETURN;
            ELSIF clock_timestamp() >= v_give_up THEN
                RAISE lock_not_available USING MESSAGE = v_outcome, HINT = 'Nothing was changed. Run this again once that transaction has ended.';
            END IF;
            PERFORM pg_stat_clear_snapshot(), pg_sleep(1);
        END;
    END LOOP;

    -- A migration tool goes on in this transaction.
    PERFORM set_config(key, value, true) FROM jsonb_each_text(v_own_settings);
    PERFORM set_config('tide.install_report', jsonb_build_object('outcome', v_outcome, 'migrations', v_applied, 'notes', v_notes)::text, false);
    FOREACH v_name IN ARRAY v_notes LOOP
        RAISE NOTICE '%', v_name;
    END LOOP;
END $pg_tide$;
