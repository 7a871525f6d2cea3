-- An UPDATE that moves a row to another partition fires the insert's trigger there, though the row is not new.
--
-- Only a move fires a row's BEFORE UPDATE and then its BEFORE DELETE in one statement. Settings pass that
-- on, but what keeps a row from being published is in a table, where no insert can put it.
--
-- An update that a later trigger skips, and then a delete, look the same. So the row that arrives must also be
-- the one that left: it is known by its mark. Where a trigger changes that on the way, the row goes out again.

-- Two hashes, of 64 digits each.
CREATE OR REPLACE FUNCTION tide._row_mark(p_id text, p_content text) RETURNS text LANGUAGE sql STABLE
RETURN encode(sha256(convert_to(p_id, getdatabaseencoding())) || sha256(convert_to(p_content, getdatabaseencoding())), 'hex');

-- An expression for the mark of the row `new`. A generated column has no value yet when an update's trigger fires.
CREATE OR REPLACE FUNCTION tide._mark_expression(p_table regclass, p_settings jsonb) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT format('tide._row_mark(concat(ROW(%s)), concat(ROW(%s)))',
                  string_agg(format('new.%I', name), ', ' ORDER BY name) FILTER (WHERE name = ANY (tide._id_columns(p_settings))),
                  string_agg(format('new.%I', name), ', ' ORDER BY name) FILTER (WHERE name <> ALL (tide._id_columns(p_settings))))
    FROM tide._columns(p_table) WHERE generated = '' AND name IN (SELECT tide._published_columns(p_settings - 'headers'))
$$;

CREATE OR REPLACE FUNCTION tide._row_version(p_table oid, p_place tid) RETURNS text LANGUAGE sql STABLE
RETURN concat(p_table, p_place, extract(epoch FROM statement_timestamp()), ' ');

CREATE OR REPLACE FUNCTION tide._note_update(p_outbox integer, p_table oid, p_place tid, p_new_id text) RETURNS text LANGUAGE sql
RETURN set_config('tide.updating_' || p_outbox::text, tide._row_version(p_table, p_place) || p_new_id, true);

CREATE OR REPLACE FUNCTION tide._note_delete(p_outbox integer, p_table oid, p_place tid) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_updating text := current_setting('tide.updating_' || p_outbox, true);
    v_version text := tide._row_version(p_table, p_place);
BEGIN
    IF starts_with(v_updating, v_version) THEN
        INSERT INTO tide.moving_rows (outbox_id, row_id) VALUES (p_outbox, substr(v_updating, length(v_version) + 1));
        PERFORM set_config('tide.moves_' || p_outbox, 'on', true);
    END IF;
END $$;

-- True once for each move. p_id is the row's mark.
CREATE OR REPLACE FUNCTION tide._has_moved(p_outbox integer, p_id text) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    v_xid xid8 := pg_current_xact_id();
BEGIN
    DELETE FROM tide.moving_rows WHERE ctid = (
        SELECT ctid FROM tide.moving_rows
        WHERE xid = v_xid AND outbox_id = p_outbox AND left(row_id, 200) = left(p_id, 200) AND row_id = p_id LIMIT 1);
    -- A trigger may give each arriving row a new id, or edit it. The relay's stamping deletes no row, so there half a mark will do.
    IF NOT FOUND AND current_setting('tide.delivered_rows', true) <> '' THEN
        DELETE FROM tide.moving_rows WHERE ctid = (
            SELECT ctid FROM tide.moving_rows
            WHERE xid = v_xid AND outbox_id = p_outbox AND (left(row_id, 64) = left(p_id, 64) OR right(row_id, 64) = right(p_id, 64)) LIMIT 1);
    END IF;
    RETURN FOUND;
END $$;
