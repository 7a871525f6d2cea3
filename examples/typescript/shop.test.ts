// Needs the schema and a running relay, and no running worker.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { after, test } from "node:test";
import { pool, transaction } from "./database.ts";
import { placeOrder } from "./shop.ts";
import { handleNext } from "./worker.ts";

after(() => pool.end());

/** Orders a new item. Returns its shipments, what remains of it, and the failed tries. */
async function orderAndWork(stock: number, quantity: number): Promise<unknown> {
  const item = randomUUID();
  await pool.query("INSERT INTO stock VALUES ($1, $2)", [item, stock]);
  const messageId = await transaction((db) => placeOrder(db, item, quantity));

  // Returns as soon as the event is in the inbox, and raises after ten seconds.
  await pool.query("CALL tide.wait_delivered($1, 'to-shipping')", [messageId]);
  while (await handleNext()) {}
  const outcome = await pool.query(
    `SELECT (SELECT count(*)::int FROM shipments JOIN orders ON id = order_id WHERE item = $1) AS shipments,
            (SELECT remaining FROM stock WHERE item = $1) AS remaining,
            (SELECT retry_count FROM tide.shipping_inbox WHERE payload ->> 'item' = $1) AS failures`,
    [item],
  );
  return outcome.rows[0];
}

test("an order is shipped", async () => {
  assert.deepEqual(await orderAndWork(5, 2), { shipments: 1, remaining: 3, failures: 0 });
});

test("an order without stock is undone and waits for its retry", async () => {
  assert.deepEqual(await orderAndWork(1, 2), { shipments: 0, remaining: 1, failures: 1 });
});
