-- How an inbox is doing. Nothing here reads a row that was processed more than a minute ago.

-- The SET clause also confines set_config() to this call.
CREATE OR REPLACE FUNCTION tide.inbox_health(p_name text) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = on SET jit = off AS $$
DECLARE
    v tide.inboxes := tide._open_inbox(p_name);
    v_pending bigint;
    v_waiting bigint;
    v_dead bigint;
    v_age numeric;
    v_processed bigint;
    v_received bigint;
    v_reasons text[];
BEGIN
    -- Statistics from a backlog would have the whole table read long after it has cleared.
    PERFORM set_config('enable_seqscan', v.tracked::text, true);
    EXECUTE format(
        'SELECT pending.total, pending.waiting, dead.total, pending.age, done.total, pending.new + dead.new + done.new
         FROM (SELECT %2$s, count(*) FILTER (WHERE %3$s > clock_timestamp()) AS waiting,
                      round(extract(epoch FROM clock_timestamp() - min(greatest(received_at, %3$s))
                                               FILTER (WHERE (%3$s > clock_timestamp()) IS NOT TRUE)), 3) AS age
               FROM %1$s WHERE is_pending) pending,
              (SELECT %2$s FROM %1$s WHERE is_dead) dead,
              (SELECT %2$s FROM %1$s WHERE processed_at > $1) done',
        tide._inbox_rows(v), 'count(*) AS total, count(*) FILTER (WHERE received_at > $1) AS new',
        CASE WHEN jsonb_exists(v.columns, 'retry_at') THEN 'retry_at' ELSE 'NULL::timestamptz' END)
    INTO v_pending, v_waiting, v_dead, v_age, v_processed, v_received USING clock_timestamp() - interval '1 minute';

    v_reasons := array_remove(ARRAY[
        CASE WHEN v_dead >= nullif(v.degraded_dlq_count, 0) THEN 'dlq_count' END,
        CASE WHEN v_pending >= nullif(v.degraded_pending_count, 0) THEN 'pending_count' END,
        CASE WHEN v_age >= nullif(v.degraded_age_seconds, 0) THEN 'oldest_pending_age_seconds' END], NULL);
    RETURN jsonb_build_object(
        'inbox', v.name, 'pending_count', v_pending, 'waiting_count', v_waiting, 'dlq_count', v_dead,
        'oldest_pending_age_seconds', v_age,
        'throughput_per_minute', v_processed, 'received_per_minute', CASE WHEN jsonb_exists(v.columns, 'received_at') THEN v_received END,
        'status', CASE v_reasons WHEN '{}' THEN 'healthy' ELSE 'degraded' END, 'degraded_by', v_reasons);
END $$;

CREATE OR REPLACE FUNCTION tide._inbox_status(p_inbox tide.inboxes) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_seqscan = on SET jit = off AS $$
DECLARE
    v_health jsonb := tide.inbox_health(p_inbox.name);
    v_errors jsonb;
BEGIN
    PERFORM set_config('enable_seqscan', p_inbox.tracked::text, true);
    EXECUTE format(
        $errors$
        SELECT coalesce(jsonb_agg(jsonb_build_object('error', last_error, 'count', total) ORDER BY total DESC, last_error), '[]')
        FROM (SELECT last_error, count(*) AS total
              FROM (SELECT last_error FROM %1$s WHERE is_pending UNION ALL SELECT last_error FROM %1$s WHERE is_dead) unprocessed
              WHERE last_error IS NOT NULL GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 10) commonest
        $errors$, tide._inbox_rows(p_inbox)) INTO v_errors;
    RETURN v_health - 'inbox' - 'pending_count' || jsonb_build_object(
        'inbox_name', p_inbox.name, 'pending', v_health -> 'pending_count', 'errors', v_errors,
        'table', tide._inbox_table(p_inbox)::text,
        'settings', to_jsonb(p_inbox) - '{id,name,columns,created_at}'::text[]);
END $$;

-- Without a name: an array, with an entry for each inbox that the caller may use.
CREATE OR REPLACE FUNCTION tide.inbox_status(p_name text DEFAULT NULL) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.inboxes;
    v_all jsonb := '[]'::jsonb;
BEGIN
    IF p_name IS NOT NULL THEN
        RETURN tide._inbox_status(tide._inbox(p_name));
    END IF;
    FOR v IN SELECT * FROM tide._all_inboxes() LOOP
        CONTINUE WHEN NOT has_table_privilege(to_regclass(tide._inbox_rows(v)), 'SELECT');
        BEGIN
            v_all := v_all || CASE WHEN tide._inbox_is_trusted(v) THEN tide._inbox_status(v) ELSE jsonb_build_object(
                'inbox_name', v.name, 'status', 'unknown', 'error', 'its table belongs to another role, so it is read only when asked for by name') END;
        EXCEPTION WHEN OTHERS THEN
            v_all := v_all || jsonb_build_object('inbox_name', v.name, 'status', 'unknown', 'error', SQLERRM);
        END;
    END LOOP;
    RETURN v_all;
END $$;

-- Each inbox's health, for status and the metrics. One that cannot be read costs only its own figures.
CREATE OR REPLACE FUNCTION tide._inbox_overview() RETURNS SETOF jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = '100ms' AS $$
DECLARE
    v tide.inboxes;
BEGIN
    FOR v IN SELECT * FROM tide._all_inboxes() LOOP
        BEGIN
            PERFORM tide._check_inbox_is_trusted(v, 'read');
            RETURN NEXT tide.inbox_health(v.name) || jsonb_build_object('dlq_view', tide._inbox_object(v, '%s_dlq'));
        EXCEPTION WHEN OTHERS THEN
            RETURN NEXT jsonb_build_object('inbox', v.name, 'status', 'unknown', 'error', SQLERRM);
        END;
    END LOOP;
END $$;
