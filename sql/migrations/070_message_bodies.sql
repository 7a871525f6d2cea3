-- Messages that are bytes or tombstones, and not JSON.

-- Such a message's row in tide.messages has JSON's null as its payload. Only a row here says that it
-- means anything else, so no payload or header of an application's can be taken for that.
CREATE TABLE tide.message_bodies (
    id bigint NOT NULL,
    outbox_id integer NOT NULL,
    -- Its content type says that it is JSON, and jsonb takes it.
    is_json boolean NOT NULL,
    -- NULL for a tombstone.
    body bytea,
    PRIMARY KEY (outbox_id, id)
);

-- Of a forward pipeline's message. A tombstone's body is empty, since NULL there means a deleted row.
ALTER TABLE tide.dead_letters ADD kind text NOT NULL DEFAULT 'json' CHECK (kind IN ('json', 'bytes', 'tombstone'));
