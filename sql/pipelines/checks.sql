-- What SQL can tell of a config that can never run. The relay and `pg-tide config validate` check the rest.
--
-- It warns and does not refuse: a later release of the relay may know more than this schema does.

-- Each sink and source, with the keys that it cannot do without. "a|b" needs either.
CREATE OR REPLACE FUNCTION tide._backends(p_direction text) RETURNS jsonb LANGUAGE sql IMMUTABLE
RETURN CASE p_direction WHEN 'forward' THEN
    '{"inbox": ["inbox"], "pg-inbox": ["inbox"], "pg_outbox": ["inbox"], "kafka": ["brokers"], "nats": ["url"], "rabbitmq": ["url"],
      "redis": ["url"], "sqs": ["queue_url"], "stdout": [], "webhook": ["url"]}'::jsonb
ELSE
    '{"kafka": ["brokers", "topic"], "nats": ["url", "subject|stream"], "rabbitmq": ["url", "queue"], "redis": ["url", "stream|stream_key"],
      "sqs": ["queue_url"], "stdin": [], "webhook": []}'::jsonb END;

CREATE OR REPLACE FUNCTION tide._warn_of_config(p_name text, p_direction text, p_backend text, p_config jsonb) RETURNS void
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    v_backends jsonb := tide._backends(p_direction);
    v record;
BEGIN
    FOR v IN
        SELECT format('there is no %s type "%s"', CASE p_direction WHEN 'forward' THEN 'sink' ELSE 'source' END, p_backend) AS problem,
               format('Use one of: %s.', (SELECT string_agg(name, ', ' ORDER BY name) FROM jsonb_object_keys(v_backends) name)) AS fix
        WHERE v_backends -> p_backend IS NULL
        UNION ALL
        SELECT format('config key "%s" is missing', split_part(needed, '|', 1)), 'Add it.'
        FROM jsonb_array_elements_text(v_backends -> p_backend) needed
        WHERE NOT EXISTS (SELECT FROM unnest(string_to_array(needed, '|')) key WHERE p_config ->> key <> '')
        UNION ALL
        SELECT format('config key "%s" has a wrong value', key), format('Set it to one of: %s.', array_to_string(allowed, ', '))
        FROM (VALUES ('format', '{native,pg_tide,cloudevents,debezium}'::text[]), ('ordering', '{key,strict}'),
                     ('on_reject', '{dead_letter,block}'), ('wait_visible', '{true,false}'), ('keyless', '{ordered,parallel}'),
                     ('converter', '{string,json,json_with_schema,bytes}'), ('key_converter', '{string,json,json_with_schema,bytes}')) choices(key, allowed)
        -- A dollar sign may begin a reference, which only the relay can resolve.
        WHERE p_direction = 'forward' AND lower(trim(p_config ->> key)) <> ALL (allowed) AND strpos(p_config ->> key, '$') = 0
    LOOP
        RAISE WARNING USING
            MESSAGE = format('pipeline "%s" cannot run: %s', p_name, v.problem),
            HINT = v.fix || ' `pg-tide config validate` checks all of a config.';
    END LOOP;
END $$;
