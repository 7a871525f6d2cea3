-- The event id of an attached table's row. Receivers drop a repeated one, so no two rows may share it.

-- One column, or several of a key. The setting `id` is always the first.
CREATE OR REPLACE FUNCTION tide._id_columns(p_settings jsonb) RETURNS text[] LANGUAGE sql IMMUTABLE
RETURN coalesce((p_settings ->> 'id_columns')::text[], ARRAY[p_settings ->> 'id']);

-- An expression for the event id of the row `new`. Several columns are joined by colons, and their own are escaped.
CREATE OR REPLACE FUNCTION tide._id_expression(p_settings jsonb, p_plain text[]) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT CASE count(*) WHEN 1 THEN min(value) ELSE format('concat_ws(%L, %s)', ':', string_agg(
        format('replace(replace(%s, %L, %L), %L, %L)', value, '%', '%25', ':', '%3A'), ', ' ORDER BY n)) END
    FROM unnest(tide._id_columns(p_settings)) WITH ORDINALITY AS c(name, n), tide._text_expression(name, p_plain) value
$$;

-- A table's unique keys. A partitioned table's must hold the partition key, so `essential` leaves out a
-- time or a sent marker that may be there for that reason alone.
CREATE OR REPLACE FUNCTION tide._unique_keys(p_table regclass)
RETURNS TABLE (names text[], essential text[], is_primary boolean, is_required boolean)
LANGUAGE sql STABLE ROWS 3 SET search_path = pg_catalog, pg_temp AS $$
    SELECT array_agg(c.name ORDER BY n),
           array_agg(c.name ORDER BY n) FILTER (WHERE NOT (
               (c.base::text ~ '^(timestamp|date$|boolean$)' OR c.plain_name ~ '^(status|state)') AND tide._is_partition_key(p_table, c.name))),
           i.indisprimary, bool_and(a.attnotnull)
    FROM pg_index i CROSS JOIN unnest(i.indkey::smallint[]) WITH ORDINALITY AS k(number, n)
    JOIN pg_attribute a ON a.attrelid = p_table AND a.attnum = k.number JOIN tide._columns(p_table) c ON c.name = a.attname::text
    WHERE i.indrelid = p_table AND i.indisunique AND i.indisvalid AND i.indpred IS NULL AND n <= i.indnkeyatts
    GROUP BY i.indexrelid, i.indisprimary, i.indnkeyatts HAVING count(*) = i.indnkeyatts
$$;

-- Whether an index, a default or the table's library gives each row its own values in these columns.
CREATE OR REPLACE FUNCTION tide._tells_rows_apart(p_table regclass, p_columns text[]) RETURNS boolean
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT EXISTS (SELECT FROM tide._unique_keys(p_table) WHERE names <@ p_columns)
        OR EXISTS (SELECT FROM tide._columns(p_table) c WHERE c.name = ANY (p_columns) AND (
               tide._column_default(p_table, c.name) ~ 'nextval[(]|uuid[a-z0-9_]*[(][)]'
               OR (tide._table_library(p_table), c.plain_name) IN (('MassTransit', 'messageid'), ('Watermill', 'uuid'))
               OR (c.base = 'uuid'::regtype AND EXISTS (SELECT FROM tide._unique_keys(p_table) WHERE essential = ARRAY[c.name]))))
$$;

-- The column with the most usual name, unless rows can share its value and the table has a key.
CREATE OR REPLACE FUNCTION tide._find_id_columns(p_table regclass) RETURNS text[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_named text := tide._find_column(p_table, 'id', NULL, false, false);
BEGIN
    IF tide._tells_rows_apart(p_table, ARRAY[v_named])
       OR EXISTS (SELECT FROM tide._columns(p_table) WHERE name = v_named AND plain_name = 'id' AND base = 'uuid'::regtype)
    THEN
        RETURN ARRAY[v_named];
    END IF;
    RETURN coalesce((SELECT CASE WHEN v_named = ANY (essential) THEN essential ELSE names END FROM tide._unique_keys(p_table)
                     WHERE is_required AND (is_primary OR v_named = ANY (names) OR names <@ tide._usual_names('id', false))
                     ORDER BY cardinality(names), NOT is_primary, names LIMIT 1),
                    ARRAY[tide._find_column(p_table, 'id', NULL, false, true)]);
END $$;
