// Places an order: node --import tsx shop.ts ITEM QUANTITY

import type { ClientBase } from "pg";
import { pool, transaction } from "./database.ts";

export interface OrderPlaced {
  order_id: number;
  item: string;
  quantity: number;
}

/**
 * Adds an order and its event to the client's transaction. Returns the message's id.
 * Keep that a string: it is a bigint, and can be too large for a number.
 */
export async function placeOrder(db: ClientBase, item: string, quantity: number): Promise<string> {
  const insert = "INSERT INTO orders (item, quantity) VALUES ($1, $2) RETURNING id";
  const orderId: string = (await db.query(insert, [item, quantity])).rows[0].id;

  const payload: OrderPlaced = { order_id: Number(orderId), item, quantity };
  const headers = { event_type: "order.placed", key: orderId };
  // Stringify it yourself: the driver would send an array as a PostgreSQL array, which is not JSON.
  const published = await db.query(
    "SELECT tide.outbox_publish('orders', $1::jsonb, $2::jsonb) AS id",
    [JSON.stringify(payload), JSON.stringify(headers)],
  );
  return published.rows[0].id;
}

if (process.argv[1] === import.meta.filename) {
  const [item, quantity] = process.argv.slice(2);
  if (!item || !quantity) throw new Error("usage: shop.ts ITEM QUANTITY");
  const messageId = await transaction((db) => placeOrder(db, item, Number(quantity)));
  console.log(`published message ${messageId}`);
  await pool.end();
}
