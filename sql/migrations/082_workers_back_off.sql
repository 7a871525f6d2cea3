-- Delays and limits for the workers of inboxes and of consumer groups.

ALTER TABLE tide.inboxes ADD retry_schedule interval[];

ALTER TABLE tide.groups
    ADD max_attempts integer,
    ADD retry_schedule interval[],
    -- Positions that its start or a seek left out.
    ADD passed_over int8multirange;

-- Copies of the messages that workers gave back. groups/rejecting.sql explains them.
CREATE TABLE tide.rejected (
    group_id integer NOT NULL REFERENCES tide.groups ON DELETE CASCADE,
    message_id bigint NOT NULL,
    position bigint NOT NULL,
    lsn pg_lsn,
    message_created_at timestamptz NOT NULL,
    kind text NOT NULL,
    headers jsonb NOT NULL,
    body bytea NOT NULL,
    attempts integer NOT NULL DEFAULT 0,
    last_error text,
    -- When a poll may next take it: after its delay, or its lease. NULL for a dead letter, and once it is finished.
    retry_at timestamptz,
    -- The poll that took it last: its time, which names its batch, its consumer and its backend.
    polled_at timestamptz,
    consumer text,
    polled_by integer,
    is_leased boolean NOT NULL DEFAULT false,
    -- Who finished it in a lease that may have been another's; empty if that is in doubt even for the same name.
    finished_by text,
    -- How far the group's polls had come by then.
    polled_through bigint,
    PRIMARY KEY (group_id, message_id)
);

CREATE INDEX rejected_by_time ON tide.rejected (group_id, retry_at) WHERE retry_at IS NOT NULL;

CREATE INDEX rejected_by_poll ON tide.rejected (group_id, polled_at) WHERE is_leased;

-- Who gave which message back, until that consumer has committed its id.
CREATE TABLE tide.rejections (
    group_id integer NOT NULL REFERENCES tide.groups ON DELETE CASCADE,
    message_id bigint NOT NULL,
    consumer text NOT NULL,
    rejected_at timestamptz NOT NULL,
    backend integer NOT NULL,
    -- The batch that it was in: a lease's positions up to its own, or else a poll of copies.
    positions int8multirange NOT NULL,
    polled_at timestamptz,
    polled_by integer,
    PRIMARY KEY (group_id, message_id, consumer)
);

CREATE INDEX rejections_by_time ON tide.rejections (rejected_at);

CREATE INDEX rejected_and_finished ON tide.rejected (polled_at) WHERE finished_by IS NOT NULL;

-- A group's dead letter has the group's name as its pipeline_name, and an empty relay_group.
ALTER TABLE tide.dead_letters
    DROP CONSTRAINT dead_letters_direction_check,
    ADD CONSTRAINT dead_letters_direction_check CHECK (direction IN ('forward', 'reverse', 'group'));
