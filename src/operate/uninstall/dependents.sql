-- The objects outside our schemas, $1, that dropping them would take along, other than our own triggers
-- and the functions that stamp delivered rows.
SELECT DISTINCT pg_describe_object(home.classid, home.objid, 0)
FROM pg_depend d
CROSS JOIN LATERAL (
    -- These have no schema of their own, and live where their table does.
    SELECT CASE WHEN relation IS NULL THEN d.classid ELSE 'pg_class'::regclass::oid END AS classid,
           coalesce(relation, d.objid) AS objid
    FROM (SELECT CASE d.classid
              WHEN 'pg_rewrite'::regclass THEN (SELECT ev_class FROM pg_rewrite WHERE oid = d.objid)
              WHEN 'pg_trigger'::regclass THEN (SELECT tgrelid FROM pg_trigger WHERE oid = d.objid)
              WHEN 'pg_attrdef'::regclass THEN (SELECT adrelid FROM pg_attrdef WHERE oid = d.objid)
              WHEN 'pg_policy'::regclass THEN (SELECT polrelid FROM pg_policy WHERE oid = d.objid)
          END AS relation) owner
) home
WHERE d.deptype = 'n'
  AND (d.refclassid, d.refobjid) IN (
      SELECT 'pg_class'::regclass, oid FROM pg_class WHERE relnamespace = ANY ($1::text[]::regnamespace[])
      UNION ALL SELECT 'pg_type'::regclass, oid FROM pg_type WHERE typnamespace = ANY ($1::text[]::regnamespace[])
      UNION ALL SELECT 'pg_proc'::regclass, oid FROM pg_proc
                WHERE pronamespace = ANY ($1::text[]::regnamespace[]) AND prorettype <> 'trigger'::regtype
                  AND proname <> '_stamp_rows')
  AND ((pg_identify_object(home.classid, home.objid, 0)).schema = ANY ($1::text[])) IS NOT TRUE
ORDER BY 1
