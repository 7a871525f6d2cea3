// Ships orders until SIGTERM or Ctrl-C: node --import tsx worker.ts

import type { ClientBase } from "pg";
import { pool, transaction } from "./database.ts";
import type { OrderPlaced } from "./shop.ts";

async function ship(db: ClientBase, order: OrderPlaced): Promise<void> {
  await db.query("INSERT INTO shipments VALUES ($1)", [order.order_id]);
  const taken = await db.query(
    "UPDATE stock SET remaining = remaining - $2 WHERE item = $1 AND remaining >= $2",
    [order.item, order.quantity],
  );
  if (taken.rowCount === 0) throw new Error(`${order.item} is out of stock`);
}

/** Handles one event and marks it, in one transaction. False if none is due. */
export async function handleNext(): Promise<boolean> {
  const outcome = await transaction(async (db) => {
    const claimed = await db.query<{ event_id: string; payload: OrderPlaced }>(
      "SELECT event_id, payload FROM tide.inbox_claim('shipping', 1)",
    );
    const event = claimed.rows[0];
    if (!event) return null;
    // The savepoint undoes failed work, and keeps the claim.
    await db.query("SAVEPOINT work");
    try {
      await ship(db, event.payload);
    } catch (error) {
      const reason = error instanceof Error ? error.message : String(error);
      await db.query("ROLLBACK TO SAVEPOINT work");
      await db.query("SELECT tide.inbox_mark_failed('shipping', $1, $2)", [event.event_id, reason]);
      return `${event.event_id} failed: ${reason}`;
    }
    await db.query("SELECT tide.inbox_mark_processed('shipping', $1)", [event.event_id]);
    return `${event.event_id} shipped`;
  });
  if (outcome) console.log(outcome);
  return outcome !== null;
}

async function main(): Promise<void> {
  let stopping = false;
  let wake = (): void => {};
  for (const signal of ["SIGTERM", "SIGINT"]) {
    process.on(signal, () => {
      stopping = true;
      wake();
    });
  }

  // Listen before the first claim, so that no event can fall between the two.
  const listener = await pool.connect();
  listener.on("notification", () => wake());
  await listener.query("LISTEN shipping");
  console.log("listening");
  while (!stopping) {
    // Made before the claim, so that it catches a notification that comes meanwhile.
    const woken = new Promise<void>((resolve) => {
      wake = resolve;
    });
    if (await handleNext()) continue;
    // Nothing announces that a retry is due, so an idle worker looks again after a second.
    const timer = setTimeout(wake, 1000);
    await woken;
    clearTimeout(timer);
  }
  listener.release();
  await pool.end();
  console.log("stopped");
}

if (process.argv[1] === import.meta.filename) await main();
