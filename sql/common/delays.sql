-- How long a failed message waits.

CREATE OR REPLACE FUNCTION tide._check_delay(p_argument text, p_delay interval) RETURNS void
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF (p_delay BETWEEN '0' AND '1 year') IS NOT TRUE THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('%s is %s', p_argument, coalesce(p_delay::text, 'NULL')),
            HINT = 'Pass a duration from 0 to a year, such as ''30 seconds''.';
    END IF;
END $$;

-- Returns it with its subscripts from 1.
CREATE OR REPLACE FUNCTION tide._checked_schedule(p_schedule interval[]) RETURNS interval[]
LANGUAGE plpgsql IMMUTABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._check_delay('a delay in p_retry_schedule', delay) FROM unnest(p_schedule) delay;
    RETURN ARRAY(SELECT unnest(p_schedule));
END $$;

-- The delay after so many failures. The last one repeats; NULL without any.
CREATE OR REPLACE FUNCTION tide._delay_after(p_schedule interval[], p_failures bigint) RETURNS interval LANGUAGE sql IMMUTABLE
RETURN p_schedule[least(greatest(p_failures, 1), cardinality(p_schedule))::integer];
