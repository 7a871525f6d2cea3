-- Messages that are to be published later. A foreign key would lock tide.outboxes for the whole upgrade.
CREATE TABLE tide.scheduled (
    due_at timestamptz NOT NULL,
    -- Orders those that are due together.
    scheduled_at timestamptz NOT NULL,
    xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
    outbox_id integer NOT NULL,
    size integer NOT NULL,
    schedule_key text COLLATE "C" NOT NULL,
    headers jsonb NOT NULL,
    payload jsonb NOT NULL,
    PRIMARY KEY (outbox_id, schedule_key)
);

CREATE INDEX scheduled_by_time ON tide.scheduled (outbox_id, due_at, scheduled_at) WHERE due_at IS NOT NULL;

CREATE INDEX scheduled_by_xid ON tide.scheduled (xid);
