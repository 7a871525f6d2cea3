"""What the project aims for."""

from dataclasses import dataclass
from typing import Literal

from .results import Series, middle


@dataclass(frozen=True)
class Target:
    """A bound on the contender's median: as a multiple of another's, or else in the measure's unit."""

    measure: str
    side: Literal["at most", "at least"]
    bound: float
    against: str | None = None
    contender: str = "pg-tide"

    def reached(self, contenders: dict[str, Series]) -> float:
        ours = middle(contenders[self.contender])
        return ours / middle(contenders[self.against]) if self.against else ours

    def is_met_by(self, value: float) -> bool:
        return value <= self.bound if self.side == "at most" else value >= self.bound


LATENCIES = ["Latency at 200/s", "Latency at 2,000/s"]
SHAPES = ["1 per transaction", "100 per transaction"]
CALLS = ["poll_outbox", "commit_offset", "inbox_claim", "consumer_lag", "outbox_status", "inbox_status"]
REFRESHES = [f"Refresh after one changed row, {shape}" for shape in ["GROUP BY", "join"]]

TARGETS = [
    *(Target(f"{rate}, {rank}", "at most", 0.5, "Debezium") for rate in LATENCIES for rank in ["p50", "p99"]),
    *(Target(f"{rate}, p50", "at most", 1.25, "pg_recvlogical") for rate in LATENCIES),
    *(Target(f"Drain, {shape}", "at least", 2, "Debezium") for shape in SHAPES),
    *(Target(f"Drain, {shape}", "at least", 0.9, "pg_recvlogical") for shape in SHAPES),
    Target("Drain into Kafka", "at least", 2, "Debezium"),
    Target("Drain into JetStream", "at least", 0.8, "bare publisher"),
    *(Target(f"Peak memory, {shape}", "at most", 0.1, "Debezium") for shape in SHAPES),
    *(Target(f"Peak memory, {shape}", "at most", 64) for shape in SHAPES),
    *(Target(f"Relay CPU per message, {shape}", "at most", 0.25, "Debezium") for shape in SHAPES),
    Target("Publishing, 32 clients", "at least", 0.6, "bare insert", "outbox_publish"),
    Target("Publishing, 32 clients", "at least", 3, "insert and NOTIFY", "outbox_publish"),
    Target("Slots", "at most", 1, None, "ten pipelines"),
    Target("Server CPU per message", "at most", 1.2, "one pipeline", "ten pipelines"),
    Target("Server CPU per message, relay's sessions only", "at most", 1.2, "one pipeline", "ten pipelines"),
    Target("Live latency beside a replay, p99", "at most", 3, "no replay", "during a replay"),
    Target("Ten times the backlog, time", "at most", 11, "a tenth of it", "whole backlog"),
    Target("Ten times the backlog, memory", "at most", 1.2, "a tenth of it", "whole backlog"),
    Target("Takeover after kill -9", "at most", 2),
    Target("Repair of one message", "at most", 2, "a tenth retained", "all retained"),
    *(
        Target(f"After a million messages, {stage}", "at least", 0.5, "no snapshot", "held snapshot")
        for stage in ["publishing", "delivery", "polling", "retention"]
    ),
    *(
        Target(f"Latency from the table at {rate}/s, p50", "at most", 0.5, "poller that rests 100 ms")
        for rate in ["200", "2,000"]
    ),
    *(
        Target(f"Webhook beside failing keys, {keys}", "at least", 0.8, "none failing", "1% failing")
        for keys in ["10,000 keys", "a key for each message"]
    ),
    Target("Idle relay's and server's CPU", "at most", 1.2, "none scheduled", "a million scheduled"),
    Target("Scheduled message's delay, p99", "at most", 100),
    *(Target("Peak memory of verify", "at most", 64, None, sink) for sink in ["inbox", "kafka", "nats", "redis"]),
    Target("From stdin to an inbox", "at least", 0.7, "batched insert"),
    Target("Peak memory, stdin to an inbox", "at most", 64),
    Target("Consuming in batches of 100", "at least", 2, "poller", "consumer group"),
    *(Target(f"Cost of {call}", "at most", 2, "a tenth retained", "all retained") for call in CALLS),
    *(Target(refresh, "at most", 2, "a hundredth of the rows", "all rows") for refresh in REFRESHES),
    *(Target(refresh, "at least", 50, "all rows", "REFRESH MATERIALIZED VIEW") for refresh in REFRESHES),
]
