-- Runs after the migrations of every install and upgrade, in their transaction.

-- New functions can be executed by PUBLIC unless this is said.
REVOKE ALL ON ALL FUNCTIONS IN SCHEMA tide FROM PUBLIC;
REVOKE ALL ON SCHEMA tide FROM PUBLIC;

DO $$
DECLARE
    v record;
BEGIN
    -- ALTER DEFAULT PRIVILEGES is meant for the application's objects. Take back what it gave on those
    -- that this transaction made, and whatever anybody was given on the signing key.
    FOR v IN
        SELECT DISTINCT o.object, CASE a.grantee WHEN 0 THEN 'PUBLIC' ELSE a.grantee::regrole::text END AS grantee
        FROM (SELECT format('TABLE tide.%I', relname), relowner, relacl, oid FROM pg_catalog.pg_class
              WHERE relnamespace = 'tide'::regnamespace
              UNION ALL
              SELECT 'FUNCTION ' || oid::regprocedure, proowner, proacl, oid FROM pg_catalog.pg_proc
              WHERE pronamespace = 'tide'::regnamespace) o(object, owner, acl, oid),
             aclexplode(o.acl) a
        WHERE a.grantee <> o.owner AND (
            o.object = 'TABLE tide.signing_key'
            OR (a.grantee IN (SELECT (aclexplode(defaclacl)).grantee FROM pg_catalog.pg_default_acl WHERE defaclrole = o.owner)
                AND EXISTS (SELECT FROM pg_catalog.pg_depend d
                            WHERE d.objid = o.oid AND d.refobjid = 'tide'::regnamespace AND age(d.xmin) <= 0)))
    LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s CASCADE', v.object, v.grantee);
    END LOOP;

    -- The same for the schema itself, on the first install.
    FOR v IN
        SELECT DISTINCT a.grantee::regrole AS grantee FROM pg_catalog.pg_default_acl d, aclexplode(d.defaclacl) a
        WHERE d.defaclobjtype = 'n' AND pg_get_userbyid(d.defaclrole) = current_user AND a.grantee NOT IN (0, d.defaclrole)
          AND NOT EXISTS (SELECT FROM tide.status_views)
    LOOP
        EXECUTE format('REVOKE ALL ON SCHEMA tide FROM %s', v.grantee);
    END LOOP;

    DELETE FROM tide.status_views WHERE to_regclass(format('tide.%I', view_name)) IS NULL;
    INSERT INTO tide.status_views
    SELECT c.relname FROM pg_catalog.pg_class c
    JOIN pg_catalog.pg_depend d ON d.objid = c.oid AND d.refobjid = c.relnamespace
    WHERE c.relnamespace = 'tide'::regnamespace AND c.relkind = 'v' AND age(d.xmin) <= 0
    ON CONFLICT DO NOTHING;

    -- Those who had a right before an upgrade have it on what the upgrade added.
    PERFORM tide._set_privileges(r.oid, r.oid IN (SELECT tide._admins()::oid))
    FROM pg_catalog.pg_roles r
    WHERE r.oid IN (SELECT tide._admins()::oid)
       OR (r.rolname IN (SELECT unnest(publishers || consumers) FROM tide.outboxes) AND tide._is_grantee(r.oid));
END $$;
