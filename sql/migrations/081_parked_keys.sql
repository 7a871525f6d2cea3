-- Keys whose first message keeps failing, and what trace needs to know of a pipeline's past.

-- What "keyless" is where the config does not say. Pipelines that exist go on as they ran.
ALTER TABLE tide.pipelines ADD keyless_is_parallel boolean NOT NULL DEFAULT true;
ALTER TABLE tide.pipelines ALTER keyless_is_parallel SET DEFAULT false;

ALTER TABLE tide.pipeline_progress
    -- Of the two tables below, so that the lag need not count them.
    ADD parked_keys bigint NOT NULL DEFAULT 0,
    ADD parked_messages bigint NOT NULL DEFAULT 0,
    -- 'keyless', 'key' or 'strict' while keeping that order leaves the sink idle.
    ADD limited_by text,
    -- Positions that a start or a seek left out.
    ADD passed_over int8multirange NOT NULL DEFAULT '{}',
    -- Those that it had read before its last seek.
    ADD read_before int8multirange NOT NULL DEFAULT '{}',
    -- Each "event_types" that it has run with, and the position "after" which. Empty until it next begins.
    ADD filters jsonb NOT NULL DEFAULT '[]';
UPDATE tide.pipeline_progress g SET passed_over = int8multirange(int8range(0, p.start_position + 1))
FROM tide.pipelines p WHERE p.id = g.pipeline_id AND p.direction = 'forward' AND g.replay = 0;

CREATE TABLE tide.parked_keys (
    pipeline_id integer NOT NULL,
    relay_group text NOT NULL,
    -- The relay's hash of the key. A message without one has a lane to itself.
    lane bigint NOT NULL,
    -- Its first 200 characters.
    key text,
    -- The last ordinal that has left, so that a look-up passes no dead rows.
    passed bigint NOT NULL DEFAULT 0,
    -- The first message's failures that count towards max_attempts, and all of them.
    attempts integer NOT NULL DEFAULT 0,
    tries integer NOT NULL DEFAULT 0,
    retry_at timestamptz NOT NULL DEFAULT now(),
    last_error text,
    -- A hash of the error with which it last failed while other keys got through.
    own_error bigint,
    parked_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (pipeline_id, relay_group, lane),
    FOREIGN KEY (pipeline_id, relay_group) REFERENCES tide.pipeline_progress ON DELETE CASCADE
);

-- This and the one below are partial so that the planner takes them only for a query that compares that column.
CREATE INDEX parked_keys_by_time ON tide.parked_keys (pipeline_id, relay_group, retry_at) WHERE retry_at IS NOT NULL;

-- Copies, so that one key holds back neither the checkpoint nor the outbox's retention.
CREATE TABLE tide.parked (
    lane bigint NOT NULL,
    ordinal bigint NOT NULL,
    message_id bigint NOT NULL,
    position bigint NOT NULL,
    lsn pg_lsn NOT NULL,
    message_created_at timestamptz NOT NULL,
    pipeline_id integer NOT NULL,
    is_given_up boolean NOT NULL DEFAULT false,
    relay_group text NOT NULL,
    kind text NOT NULL,
    headers jsonb NOT NULL,
    body bytea NOT NULL,
    PRIMARY KEY (pipeline_id, relay_group, lane, ordinal),
    FOREIGN KEY (pipeline_id, relay_group) REFERENCES tide.pipeline_progress ON DELETE CASCADE
);

CREATE UNIQUE INDEX parked_by_message ON tide.parked (pipeline_id, relay_group, message_id) WHERE message_id IS NOT NULL;

-- Of a resolved one: whether a retry got through. NULL where an earlier release resolved it.
ALTER TABLE tide.dead_letters ADD was_delivered boolean;

-- Its reader has been moved back before it, or made anew, and has not failed on it since.
ALTER TABLE tide.dead_letters ADD is_read_again boolean NOT NULL DEFAULT false;
