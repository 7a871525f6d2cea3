-- Raises for a schema that this role or this release must leave alone. Otherwise v_installed is the
-- release in the database, if there is one. Nothing here may depend on a setting, or on a row of ours.
SELECT oid, nspowner INTO v_schema, v_owner FROM pg_namespace WHERE nspname = 'tide';
SELECT c.relowner INTO v_builder FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid
WHERE c.relnamespace = v_schema AND c.relname = 'migrations'
  AND (a.attname, a.atttypid) IN (('version', 'int4'::regtype::oid), ('name', 'text'::regtype::oid), ('applied_at', 'timestamptz'::regtype::oid))
  AND EXISTS (SELECT FROM pg_class WHERE relnamespace = v_schema AND relname = 'signing_key')
GROUP BY c.relowner HAVING count(*) = 3;

-- pg_restore drops keys first and makes them last, after the rows.
IF EXISTS (SELECT FROM pg_class c WHERE relnamespace = v_schema AND relkind = 'r'
           AND relname IN ('signing_key', 'sequencer', 'outboxes', 'messages', 'ledger', 'audit', 'last_removed',
                           'pipelines', 'pipeline_progress', 'groups', 'leases', 'inboxes')
           AND (v_builder IS NOT NULL OR obj_description(v_schema, 'pg_namespace') LIKE 'pg-tide%')
           AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)) THEN
    RAISE object_in_use USING
        MESSAGE = 'the schema "tide" is being restored: some of its tables have no primary key yet',
        HINT = 'wait for the restore to end, or repeat it if it failed';
ELSIF v_builder IS NULL AND EXISTS (
    SELECT FROM pg_depend WHERE refclassid = 'pg_namespace'::regclass AND refobjid = v_schema AND deptype = 'n'
) THEN
    RAISE object_not_in_prerequisite_state USING
        MESSAGE = 'the schema "tide" holds objects that pg-tide did not install',
        HINT = 'use another database, or move them away: ALTER SCHEMA tide RENAME TO tide_old;';
ELSIF NOT pg_has_role(v_owner, 'USAGE') THEN
    RAISE insufficient_privilege USING
        MESSAGE = format('the schema "tide" belongs to role "%s", and "%s" is not a member of it', pg_get_userbyid(v_owner), current_user),
        HINT = format('connect as "%1$s", or, unless "%2$s" is an application''s role: GRANT "%1$s" TO "%2$s";  If a restore gave it the wrong owner: '
                      'ALTER SCHEMA tide OWNER TO "%2$s";  then run `pg-tide init` as a member of both roles',
                      replace(pg_get_userbyid(v_owner), '"', '""'), replace(current_user, '"', '""'));
ELSIF v_builder <> v_owner THEN
    RAISE object_not_in_prerequisite_state USING
        MESSAGE = format('the schema "tide" belongs to role "%s", but what it holds to "%s"', pg_get_userbyid(v_owner), pg_get_userbyid(v_builder)),
        HINT = 'run `pg-tide init` as a member of both roles, which gives everything to the schema''s owner';
ELSIF EXISTS (SELECT FROM pg_proc WHERE pronamespace = v_schema AND proname = '_installed') THEN
    EXECUTE 'SELECT tide._installed()' INTO v_installed;
ELSIF EXISTS (SELECT FROM pg_class WHERE relnamespace = v_schema AND relname = 'definitions' AND v_builder IS NOT NULL) THEN
    RAISE object_not_in_prerequisite_state USING
        MESSAGE = 'the function tide._installed(), which says what is installed, has been dropped',
        HINT = 'restore it from a dump, or from the output of `pg-tide init --print` of the release that was installed';
ELSE
    v_installed := CASE WHEN v_builder IS NOT NULL THEN
        jsonb_build_object('version', '0.1.0', 'migrations', ARRAY(SELECT generate_series(1, 40))) END;
END IF;

IF string_to_array(v_installed ->> 'oldest_binary', '.')::integer[] > v_version THEN
    RAISE object_not_in_prerequisite_state USING
        MESSAGE = format('the schema "tide" is of release %s, which is too new for pg-tide %s', v_installed ->> 'version', v_release ->> 'version'),
        HINT = format('upgrade pg-tide to %s or later', v_installed ->> 'oldest_binary');
END IF;
v_is_newer := string_to_array(v_installed ->> 'version', '.')::integer[] > v_version
    OR (v_installed -> 'version' = v_release -> 'version' AND NOT v_release -> 'migrations' @> (v_installed -> 'migrations'));
