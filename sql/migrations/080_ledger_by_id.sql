-- With statistics of an empty ledger, the planner took this index for look-ups by position, and read all of
-- an outbox's entries. Being partial, it now serves only a query that compares max_id.
DROP INDEX tide.ledger_by_id;
CREATE INDEX ledger_by_id ON tide.ledger (outbox_id, max_id) WHERE max_id IS NOT NULL;
