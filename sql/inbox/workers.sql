-- Claiming, marking and replaying. These run with their caller's rights, and those that fire the
-- table's triggers also with its search_path.

-- A query for the ids of the rows that may be claimed at $2, in their order. With a schedule, those that
-- have waited come first, and indexes keep those that still wait out of the way.
CREATE OR REPLACE FUNCTION tide._inbox_walk(p_inbox tide.inboxes) RETURNS text LANGUAGE sql STABLE
RETURN format(CASE WHEN (p_inbox).retry_schedule IS NULL
    THEN 'SELECT id FROM %1$s WHERE is_pending AND (retry_at > $2) IS NOT TRUE ORDER BY rank, id'
    ELSE '(SELECT id FROM %1$s WHERE is_pending AND retry_at <= $2 ORDER BY retry_at)
          UNION ALL (SELECT id FROM %1$s WHERE is_pending AND retry_at IS NULL ORDER BY rank, id)' END, tide._inbox_rows(p_inbox));

-- Locks the first rows that are each their aggregate's next, and returns their ids.
--
-- Walking the pending rows in order is slow behind a long queue of a few busy aggregates. Jumping from
-- aggregate to aggregate is slow when there are many. So each is given a budget, which grows until
-- one of them finishes.
CREATE OR REPLACE FUNCTION tide._claim_ids(p_inbox tide.inboxes, p_limit integer, p_now timestamptz) RETURNS bigint[]
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_rows text := tide._inbox_rows(p_inbox);
    -- ">=" and coalesce() leave the planner one index to choose, however stale its statistics are.
    v_lock text := format(
        'SELECT ARRAY(
             SELECT locked.id FROM (%%s) candidate(id), LATERAL (
                 SELECT r.id FROM %1$s r
                 WHERE r.id = candidate.id AND coalesce(r.is_pending, false) AND (r.retry_at > $2) IS NOT TRUE %3$s
                 FOR UPDATE OF r SKIP LOCKED) locked
             LIMIT %2$s)', v_rows, p_limit, CASE WHEN p_inbox.aggregate_column IS NOT NULL THEN format(
                 'AND (r.aggregate IS NULL OR r.id = (SELECT id FROM %s WHERE is_unfinished AND aggregate >= r.aggregate
                                                     ORDER BY aggregate, sequence, id LIMIT 1))', v_rows) END);
    v_walk text := tide._inbox_walk(p_inbox);
    v_jump text := format(
        'WITH RECURSIVE head AS (
             (SELECT id, rank, aggregate FROM %1$s WHERE is_unfinished AND aggregate IS NOT NULL ORDER BY aggregate, sequence, id LIMIT 1)
             UNION ALL
             SELECT later.* FROM head, LATERAL (
                 SELECT id, rank, aggregate FROM %1$s WHERE is_unfinished AND aggregate > head.aggregate
                 ORDER BY aggregate, sequence, id LIMIT 1) later)
         SELECT coalesce(array_agg(id ORDER BY rank, id), ''{}'') FROM (
             SELECT id, rank FROM head
             UNION ALL (SELECT id, rank FROM %1$s WHERE is_unfinished AND aggregate IS NULL ORDER BY aggregate, sequence, id)
             LIMIT $1) heads', v_rows);
    v_budget bigint := 4 * p_limit + 100;
    v_ids bigint[];
    v_more boolean;
BEGIN
    IF p_inbox.aggregate_column IS NULL THEN
        EXECUTE format(v_lock, v_walk) INTO v_ids USING v_budget, p_now;
        RETURN v_ids;
    END IF;
    LOOP
        EXECUTE format(v_lock, v_walk || ' LIMIT $1') INTO v_ids USING v_budget, p_now;
        EXIT WHEN cardinality(v_ids) = p_limit;
        EXECUTE format('SELECT EXISTS (%s OFFSET $1)', v_walk) INTO v_more USING v_budget, p_now;
        EXIT WHEN NOT v_more;

        EXECUTE v_jump INTO v_ids USING v_budget;
        IF cardinality(v_ids) < v_budget THEN
            EXECUTE format(v_lock, 'SELECT unnest($1)') INTO v_ids USING v_ids, p_now;
            EXIT;
        END IF;
        v_budget := v_budget * 4;
    END LOOP;
    RETURN v_ids;
END $$;

-- The SET clauses also confine set_config() to this call.
CREATE OR REPLACE FUNCTION tide.inbox_claim(p_name text, p_limit integer DEFAULT 10) RETURNS SETOF tide.inbox_message
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET enable_sort = on SET enable_incremental_sort = off SET jit = off AS $$
DECLARE
    v tide.inboxes := tide._open_inbox(p_name);
    v_rows text := tide._inbox_rows(v);
    v_now timestamptz := clock_timestamp();
    v_wanted text := concat('is_pending', CASE WHEN jsonb_exists(v.columns, 'retry_at') THEN ' AND (retry_at > $3) IS NOT TRUE' END);
    v_ids bigint[];
BEGIN
    PERFORM tide._check_range('p_limit', p_limit, 1, 100000);
    -- Statistics from a quiet moment say that nothing is pending, and that sorting all of it is free.
    PERFORM set_config('enable_sort', v.tracked::text, true);
    IF v.aggregate_column IS NOT NULL AND v.tracked THEN
        v_wanted := format('%s AND row_key IN (%s)', v_wanted,
                           tide._inbox_heads(v_rows, 'row_key', 'aggregate', 'sequence, arrival, row_key', 'is_unfinished'));
    ELSIF NOT v.tracked AND (v.aggregate_column IS NOT NULL OR v.retry_schedule IS NOT NULL) THEN
        v_ids := tide._claim_ids(v, p_limit, v_now);
        v_wanted := 'id = ANY ($2)';
        PERFORM set_config('enable_sort', 'on', true);
    END IF;
    RETURN QUERY EXECUTE format(
        'SELECT id::bigint, event_id::text COLLATE "default", event_type::text, source::text, aggregate_id::text,
                trace_id::text, to_jsonb(payload), to_jsonb(headers), received_at::timestamptz,
                processed_at::timestamptz, coalesce(retry_count, 0)::integer, last_error::text
         FROM %s r WHERE %s ORDER BY rank, arrival LIMIT $1 FOR UPDATE OF r SKIP LOCKED', v_rows, v_wanted)
    USING p_limit, v_ids, v_now;
END $$;

-- Returns false if the event was processed already. p_change is SQL, in which $1 is p_error.
CREATE OR REPLACE FUNCTION tide._mark_inbox(p_inbox tide.inboxes, p_event_id text, p_change text, p_error text) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
    v_found boolean;
BEGIN
    -- As a literal the id takes the column's type. coalesce() keeps the planner from reading all
    -- of a partial index that it believes to be empty.
    EXECUTE format('UPDATE %s SET %s WHERE event_id = %L AND coalesce(processed_at IS NULL, false) RETURNING true',
                   tide._inbox_rows(p_inbox), p_change, p_event_id) INTO v_found USING p_error;
    IF v_found THEN
        RETURN true;
    END IF;
    EXECUTE format('SELECT true FROM %s WHERE event_id = %L', tide._inbox_rows(p_inbox), p_event_id) INTO v_found;
    IF v_found IS NULL THEN
        RAISE no_data_found USING
            MESSAGE = format('inbox "%s" has no event %s', p_inbox.name, coalesce(to_json(p_event_id)::text, 'NULL')),
            HINT = 'Pass the row''s event_id, not its id. Retention may have removed a processed event.';
    END IF;
    RETURN false;
END $$;

CREATE OR REPLACE FUNCTION tide.inbox_mark_processed(p_name text, p_event_id text) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    RETURN tide._mark_inbox(tide._open_inbox(p_name), p_event_id, 'processed_at = now()', NULL);
END $$;

-- The inbox, if it can count failures.
CREATE OR REPLACE FUNCTION tide._open_inbox_with_retries(p_name text) RETURNS tide.inboxes
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v tide.inboxes := tide._open_inbox(p_name);
BEGIN
    IF NOT jsonb_exists(v.columns, 'retry_count') THEN
        RAISE undefined_column USING
            MESSAGE = format('the table of inbox "%s" has no column that counts failures', p_name),
            HINT = 'Add an integer column, and track the table again with p_retry_count_column.';
    END IF;
    RETURN v;
END $$;

CREATE OR REPLACE FUNCTION tide._check_inbox_can_wait(p_inbox tide.inboxes) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NOT jsonb_exists(p_inbox.columns, 'retry_at') THEN
        RAISE undefined_column USING
            MESSAGE = format('the table of inbox "%s" has no column for the time of a retry', p_inbox.name),
            HINT = 'Add a timestamptz column, and track the table again with p_retry_at_column.';
    END IF;
END $$;

-- The row waits for p_retry_after, or else for as long as the inbox's schedule says.
CREATE OR REPLACE FUNCTION tide.inbox_mark_failed(p_name text, p_event_id text, p_error text, p_retry_after interval DEFAULT NULL)
RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    v tide.inboxes := tide._open_inbox_with_retries(p_name);
BEGIN
    IF p_retry_after IS NOT NULL THEN
        PERFORM tide._check_delay('p_retry_after', p_retry_after), tide._check_inbox_can_wait(v);
    END IF;
    RETURN tide._mark_inbox(v, p_event_id, concat(
        'retry_count = coalesce(retry_count, 0) + 1', CASE WHEN jsonb_exists(v.columns, 'last_error') THEN ', last_error = $1' END,
        CASE WHEN jsonb_exists(v.columns, 'retry_at') THEN format(
            ', retry_at = clock_timestamp() + coalesce(%L, tide._delay_after(%L, coalesce(retry_count, 0) + 1))',
            p_retry_after, v.retry_schedule) END), p_error);
END $$;

-- Without ids it takes the dead letters. A processed event runs again only if it is named, and
-- p_processed is set.
CREATE OR REPLACE FUNCTION tide.replay_inbox_messages(
    p_name text, p_event_ids text[] DEFAULT NULL, p_event_type text DEFAULT NULL, p_processed boolean DEFAULT false
) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    v tide.inboxes := tide._open_inbox_with_retries(p_name);
    v_replayed bigint;
BEGIN
    IF p_processed AND p_event_ids IS NULL THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('replaying processed events of inbox "%s" needs their ids', p_name),
            HINT = 'Pass p_event_ids, or leave p_processed out.';
    END IF;
    EXECUTE format(
        'UPDATE %s SET retry_count = 0, processed_at = NULL %s
         WHERE %s AND ($1 IS NULL OR event_type::text = $1) AND ($2 OR processed_at IS NULL)',
        tide._inbox_rows(v), concat(CASE WHEN jsonb_exists(v.columns, 'last_error') THEN ', last_error = NULL' END,
                                    CASE WHEN jsonb_exists(v.columns, 'retry_at') THEN ', retry_at = NULL' END),
        CASE WHEN p_event_ids IS NULL THEN 'is_dead' ELSE format('event_id = ANY (%L)', p_event_ids) END)
    USING p_event_type, p_processed IS TRUE;
    GET DIAGNOSTICS v_replayed = ROW_COUNT;
    RETURN v_replayed;
END $$;

-- SHA-256 rather than hashtext(), which may change between versions and differs between platforms.
CREATE OR REPLACE FUNCTION tide.inbox_is_my_partition(p_name text, p_aggregate_id text, p_worker integer, p_workers integer)
RETURNS boolean LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._inbox(p_name);
    PERFORM tide._check_range('p_workers', p_workers, 1, 2147483647);
    PERFORM tide._check_range('p_worker', p_worker, 0, p_workers - 1);
    RETURN p_worker = coalesce(
        ('x' || left(encode(sha256(convert_to(p_aggregate_id, 'UTF8')), 'hex'), 8))::bit(32)::bigint % p_workers, 0);
END $$;
