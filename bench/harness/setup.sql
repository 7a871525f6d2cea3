SELECT tide.outbox_create('bench');
CREATE PUBLICATION dbz_pub;

-- The poller's outbox.
CREATE TABLE polled (
    id bigserial PRIMARY KEY,
    created_at timestamptz NOT NULL DEFAULT now(),
    dispatched_at timestamptz,
    headers jsonb NOT NULL,
    payload jsonb NOT NULL
);
CREATE INDEX ON polled (id) WHERE dispatched_at IS NULL;

-- Message n's payload, which prints as p_pad and 23 more bytes. The harness finds n in any output.
CREATE FUNCTION payload(n bigint, p_pad text) RETURNS jsonb LANGUAGE sql STABLE
RETURN jsonb_build_object('n', n, 'p', substr(p_pad || '......', length(n::text)));

CREATE FUNCTION headers(n bigint) RETURNS jsonb LANGUAGE sql STABLE
RETURN jsonb_build_object('key', 'k' || n % 10000);

-- Publishes every p_stride'th transaction of the messages from p_first up to p_end.
CREATE PROCEDURE publish(p_outbox text, p_first bigint, p_end bigint, p_each bigint, p_stride bigint, p_pad text)
LANGUAGE plpgsql AS $$
BEGIN
    FOR i IN p_first..p_end - 1 BY p_each * p_stride LOOP
        IF p_each = 1 THEN
            PERFORM tide.outbox_publish(p_outbox, payload(i, p_pad), headers(i));
        ELSE
            PERFORM tide.outbox_publish_batch(p_outbox, array_agg(payload(n, p_pad)), array_agg(headers(n)))
            FROM generate_series(i, least(i + p_each, p_end) - 1) n;
        END IF;
        COMMIT;
    END LOOP;
END $$;
