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
    -- Who gave it back, until that consumer has committed its id.
    rejected_by text,
    -- When a poll may next take it: after its delay, or its lease. NULL while it is a dead letter.
    retry_at timestamptz,
    -- The poll that took it last: its time, which names its batch, its consumer and its backend.
    polled_at timestamptz,
    consumer text,
    polled_by integer,
    is_leased boolean NOT NULL DEFAULT false,
    -- How far the group's polls had come by then.
    polled_through bigint,
    PRIMARY KEY (group_id, message_id)
);

CREATE INDEX rejected_by_time ON tide.rejected (group_id, retry_at) WHERE retry_at IS NOT NULL;

CREATE INDEX rejected_by_poll ON tide.rejected (group_id, polled_at) WHERE is_leased;

-- A group's dead letter has the group's name as its pipeline_name, and an empty relay_group.
ALTER TABLE tide.dead_letters
    DROP CONSTRAINT dead_letters_direction_check,
    ADD CONSTRAINT dead_letters_direction_check CHECK (direction IN ('forward', 'reverse', 'group'));
