-- The shop's own tables.
CREATE TABLE orders (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    item text NOT NULL,
    quantity integer NOT NULL CHECK (quantity > 0)
);
CREATE TABLE stock (item text PRIMARY KEY, remaining integer NOT NULL);
CREATE TABLE shipments (order_id bigint PRIMARY KEY);

INSERT INTO stock VALUES ('teapot', 100), ('kettle', 0);

-- The shop publishes to the outbox `orders`. The relay carries each event to the inbox `shipping`.
SELECT tide.outbox_create('orders');
SELECT tide.inbox_create('shipping', p_max_retries => 4);
SELECT tide.relay_set_outbox('to-shipping', 'orders', 'inbox', '{"inbox": "shipping"}');

-- An event that failed waits this long before each new try.
SELECT tide.inbox_configure('shipping', p_retry_schedule => '{30 s, 5 min, 1 h}'::interval[]);

-- Wakes the workers. It runs in the relay's transaction, once for a batch, and costs an order nothing.
CREATE FUNCTION wake_shipping() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NOTIFY shipping;
    RETURN NULL;
END $$;
CREATE TRIGGER wake_workers AFTER INSERT ON tide.shipping_inbox
    FOR EACH STATEMENT EXECUTE FUNCTION wake_shipping();
