"""Needs the schema and a running relay, and no running worker."""

from uuid import uuid4

from sqlalchemy import text
from sqlalchemy.orm import Session

from shop import engine, place_order
from worker import handle_next


def order_and_work(stock: int, quantity: int) -> tuple[object, ...]:
    """Orders a new item. Returns its shipments, what remains of it, and the failed tries."""
    item = str(uuid4())
    with Session(engine) as session, session.begin():
        add = text("INSERT INTO stock VALUES (:item, :stock)")
        session.execute(add, {"item": item, "stock": stock})
        message_id = place_order(session, item, quantity)

    with engine.connect() as db:
        # Returns as soon as the event is in the inbox, and raises after ten seconds.
        wait = text("CALL tide.wait_delivered(:id, 'to-shipping')")
        db.execute(wait, {"id": message_id})
        while handle_next():
            pass
        outcome = text("""
            SELECT (SELECT count(*) FROM shipments JOIN orders ON id = order_id WHERE item = :item),
                   (SELECT remaining FROM stock WHERE item = :item),
                   (SELECT retry_count FROM tide.shipping_inbox WHERE payload ->> 'item' = :item)
        """)
        return tuple(db.execute(outcome, {"item": item}).one())


def test_an_order_is_shipped() -> None:
    shipments, remaining, failures = order_and_work(stock=5, quantity=2)
    assert (shipments, remaining, failures) == (1, 3, 0)


def test_an_order_without_stock_is_undone_and_waits_for_its_retry() -> None:
    shipments, remaining, failures = order_and_work(stock=1, quantity=2)
    assert (shipments, remaining, failures) == (0, 1, 1)
