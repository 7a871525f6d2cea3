-- What every subject shares: argument checks, who is calling, and the key that signs WAL frames.
--
-- Functions whose names begin with "_", and all tables that docs/sql.md does not list, are private.

COMMENT ON SCHEMA tide IS 'pg-tide: a transactional outbox and inbox';

CREATE FUNCTION tide._check_name(p_kind text, p_name text) RETURNS void
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF p_name IS NULL OR p_name = '' THEN
        RAISE null_value_not_allowed USING
            MESSAGE = format('the %s''s name is NULL or empty', p_kind),
            HINT = 'Pass a name, for example ''orders''.';
    ELSIF octet_length(p_name) > 200 THEN
        RAISE name_too_long USING
            MESSAGE = format('the %s name "%s..." is too long', p_kind, left(p_name, 40)),
            HINT = 'Use at most 200 bytes.';
    ELSIF p_name ~ '[\x01-\x1f\x7f]' THEN
        RAISE invalid_name USING
            MESSAGE = format('the %s name %s holds a control character', p_kind, to_json(p_name)),
            HINT = 'Leave out line breaks, tabs and other control characters.';
    END IF;
END $$;

CREATE FUNCTION tide._check_range(p_argument text, p_value bigint, p_least bigint, p_most bigint)
RETURNS void LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF p_value IS NULL OR p_value NOT BETWEEN p_least AND p_most THEN
        RAISE invalid_parameter_value USING
            MESSAGE = format('%s is %s', p_argument, coalesce(p_value::text, 'NULL')),
            HINT = format('Pass a number from %s to %s.', p_least, p_most);
    END IF;
END $$;

-- The error for a name that is NULL or unknown. p_maker is the call that makes such an object.
CREATE FUNCTION tide._raise_unknown(p_kind text, p_name text, p_maker text) RETURNS void
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    PERFORM tide._check_name(p_kind, p_name);
    RAISE undefined_object USING
        MESSAGE = format('%s "%s" does not exist', p_kind, p_name),
        HINT = format('Check the name, or make it with tide.%s(%L, ...).', p_maker, p_name);
END $$;

-- For calls that take a lock and then must see what its last holder committed.
CREATE FUNCTION tide._require_read_committed(p_call text) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') NOT LIKE 'read%' THEN
        RAISE invalid_transaction_state USING
            MESSAGE = format('%s cannot run in a %s transaction', p_call, current_setting('transaction_isolation')),
            HINT = 'Call it after BEGIN ISOLATION LEVEL READ COMMITTED.';
    END IF;
END $$;

-- The role that the session acts as. Inside a SECURITY DEFINER function, current_user is the owner.
CREATE FUNCTION tide._caller() RETURNS name LANGUAGE sql STABLE
RETURN coalesce(nullif(current_setting('role'), 'none')::name, session_user);

-- Administrators are the roles that may make administrators, which the owner and superusers always may.
CREATE FUNCTION tide._is_admin(p_role name) RETURNS boolean LANGUAGE sql STABLE
RETURN has_function_privilege(p_role, 'tide.grant_admin(text)'::text, 'EXECUTE');

-- Whether the caller is an administrator, one of p_roles, or inherits from one.
CREATE FUNCTION tide._caller_is_among(p_roles name[]) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_role name;
BEGIN
    FOREACH v_role IN ARRAY p_roles LOOP
        IF pg_has_role(tide._caller(), to_regrole(quote_ident(v_role)::text), 'USAGE') THEN
            RETURN true;
        END IF;
    END LOOP;
    RETURN tide._is_admin(tide._caller());
END $$;

-- Private functions that administrators need, because a call that runs with their rights uses them.
CREATE TABLE tide.admin_helpers (function_name name PRIMARY KEY);
INSERT INTO tide.admin_helpers VALUES ('_require_read_committed');

-- Outside text, such as a broker's error, that this database's encoding may not be able to hold.
CREATE FUNCTION tide._text(p_utf8 bytea) RETURNS text
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    RETURN convert_from(p_utf8, 'UTF8');
EXCEPTION WHEN character_not_in_repertoire OR untranslatable_character THEN
    RETURN encode(p_utf8, 'escape');
END $$;

-- Any role may emit a logical message, so ours carry an HMAC-SHA256. The pads are the key as
-- RFC 2104 mixes it in, stored so that publishing needs two calls of sha256() and no extension.
CREATE TABLE tide.signing_key (
    singleton boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    key bytea NOT NULL,
    inner_pad bytea NOT NULL,
    outer_pad bytea NOT NULL
);

WITH secret AS MATERIALIZED (
    SELECT sha512(uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid())
               || uuid_send(gen_random_uuid())) AS key
)
INSERT INTO tide.signing_key (key, inner_pad, outer_pad)
SELECT key,
       string_agg(set_byte('\x00', 0, get_byte(key, i) # 54), '' ORDER BY i),
       string_agg(set_byte('\x00', 0, get_byte(key, i) # 92), '' ORDER BY i)
FROM secret, generate_series(0, 63) i
GROUP BY key;
