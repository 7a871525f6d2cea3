-- What only a claim of release 0.1.0 calls that is under way during an upgrade.

CREATE OR REPLACE FUNCTION tide._claim_in_order(p_rows text, p_limit integer) RETURNS bigint[]
LANGUAGE sql SET search_path = pg_catalog, pg_temp AS $$
    SELECT tide._claim_ids(i, p_limit, clock_timestamp()) FROM tide._all_inboxes() i WHERE tide._inbox_rows(i) = p_rows
$$;
