"""Places an order: python shop.py ITEM QUANTITY"""

import os
import sys

from sqlalchemy import BigInteger, cast, create_engine, func, make_url, select
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

url = make_url(os.environ["DATABASE_URL"]).set(drivername="postgresql+psycopg")
engine = create_engine(url)


class Base(DeclarativeBase):
    pass


class Order(Base):
    __tablename__ = "orders"

    id: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    item: Mapped[str]
    quantity: Mapped[int]


def place_order(session: Session, item: str, quantity: int) -> int:
    """Adds an order and its event to the session's transaction. Returns the message's id."""
    order = Order(item=item, quantity=quantity)
    session.add(order)
    session.flush()  # Gives the order its id.

    payload = {"order_id": order.id, "item": item, "quantity": quantity}
    headers = {"event_type": "order.placed", "key": str(order.id)}
    # The driver cannot send a dict unless it is cast to JSONB.
    publish = func.tide.outbox_publish(
        "orders", cast(payload, JSONB), cast(headers, JSONB), type_=BigInteger
    )
    return session.execute(select(publish)).scalar_one()


if __name__ == "__main__":
    with Session(engine) as session, session.begin():
        message_id = place_order(session, sys.argv[1], int(sys.argv[2]))
    print(f"published message {message_id}")
