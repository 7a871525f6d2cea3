import pg from "pg";

export const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });

/** A transaction needs one client: each `pool.query` may use another connection. */
export async function transaction<T>(work: (db: pg.ClientBase) => Promise<T>): Promise<T> {
  const db = await pool.connect();
  try {
    await db.query("BEGIN");
    const result = await work(db);
    await db.query("COMMIT");
    return result;
  } catch (error) {
    await db.query("ROLLBACK");
    throw error;
  } finally {
    db.release();
  }
}
