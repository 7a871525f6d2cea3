-- What is remembered about the tables that feed outboxes.

-- Triggers say which table feeds an outbox now. This says which should, so that one which has gone is missed.
CREATE TABLE tide.feeds (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    outbox_id integer NOT NULL REFERENCES tide.outboxes,
    -- 'rows' for outbox_attach, 'changes' for enable_outbox.
    kind text NOT NULL,
    -- No regclass, since a dump would then not restore without the table.
    relation oid NOT NULL,
    -- Every qualified name that the table has had, with the latest first.
    names text[] NOT NULL,
    -- See tide._choose_settings.
    settings jsonb NOT NULL DEFAULT '{}',
    -- With p_stamp_delivered: the position up to which rows are stamped or in unstamped_rows.
    stamped_position bigint,
    -- Where the next look through unstamped_rows begins.
    rechecked_id bigint NOT NULL DEFAULT 0,
    stamp_error text
);

CREATE UNIQUE INDEX feeds_one_attached_table ON tide.feeds (outbox_id) WHERE kind = 'rows';

-- Rows that every reader has passed, but whose message one of them has set aside.
CREATE TABLE tide.unstamped_rows (
    outbox_id integer NOT NULL,
    message_id bigint NOT NULL,
    row_id text NOT NULL,
    PRIMARY KEY (outbox_id, message_id)
);

-- Rows that an UPDATE has taken out of one partition, until they arrive in another.
CREATE UNLOGGED TABLE tide.moving_rows (
    xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
    outbox_id integer NOT NULL,
    row_id text NOT NULL
);

CREATE INDEX moving_rows_by_id ON tide.moving_rows (xid, outbox_id, left(row_id, 200));
