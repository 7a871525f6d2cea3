"""Ships orders until SIGTERM or Ctrl-C: python worker.py"""

import logging
import signal
import threading
from typing import TypedDict

import psycopg
from sqlalchemy import Connection, text

from shop import engine, url

log = logging.getLogger("worker")


class OrderPlaced(TypedDict):
    order_id: int
    item: str
    quantity: int


def ship(db: Connection, order: OrderPlaced) -> None:
    db.execute(text("INSERT INTO shipments VALUES (:order_id)"), order)
    take = text(
        "UPDATE stock SET remaining = remaining - :quantity"
        " WHERE item = :item AND remaining >= :quantity"
    )
    if db.execute(take, order).rowcount == 0:
        raise LookupError(f"{order['item']} is out of stock")


def handle_next() -> bool:
    """Handles one event and marks it, in one transaction. False if none is due."""
    with engine.begin() as db:
        claim = text("SELECT event_id, payload FROM tide.inbox_claim('shipping', 1)")
        event = db.execute(claim).one_or_none()
        if event is None:
            return False
        try:
            # The savepoint undoes failed work, and keeps the claim.
            with db.begin_nested():
                ship(db, event.payload)
        except Exception as error:  # noqa: BLE001 - no event may stop the worker
            failed = text("SELECT tide.inbox_mark_failed('shipping', :id, :error)")
            db.execute(failed, {"id": event.event_id, "error": str(error)})
            outcome = f"failed: {error}"
        else:
            done = text("SELECT tide.inbox_mark_processed('shipping', :id)")
            db.execute(done, {"id": event.event_id})
            outcome = "shipped"
    log.info("%s %s", event.event_id, outcome)
    return True


def main() -> None:
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    stop = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stop.set())

    # SQLAlchemy has no call that waits for a notification, so this is the driver's own connection.
    address = url.set(drivername="postgresql").render_as_string(hide_password=False)
    with psycopg.connect(address, autocommit=True) as listener:
        # Listen before the first claim, so that no event can fall between the two.
        listener.execute("LISTEN shipping")
        log.info("listening")
        while not stop.is_set():
            # Nothing announces that a retry is due, so an idle worker looks again after a second.
            timeout = 0 if handle_next() else 1
            list(listener.notifies(timeout=timeout, stop_after=1))
    log.info("stopped")


if __name__ == "__main__":
    main()
