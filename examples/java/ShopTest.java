import static org.junit.jupiter.api.Assertions.assertEquals;

import java.sql.SQLException;
import java.util.UUID;
import org.junit.jupiter.api.Test;

/** Needs the schema and a running relay, and no running worker. */
final class ShopTest {
    record Outcome(int shipments, int remaining, int failures) {}

    @Test
    void anOrderIsShipped() throws SQLException {
        assertEquals(new Outcome(1, 3, 0), orderAndWork(5, 2));
    }

    @Test
    void anOrderWithoutStockIsUndoneAndWaitsForItsRetry() throws SQLException {
        assertEquals(new Outcome(0, 1, 1), orderAndWork(1, 2));
    }

    /** Orders a new item. Returns its shipments, what remains of it, and the failed tries. */
    private static Outcome orderAndWork(int stock, int quantity) throws SQLException {
        var item = UUID.randomUUID().toString();
        try (var db = Shop.connect()) {
            db.setAutoCommit(false);
            Worker.execute(db, "INSERT INTO stock VALUES (?, ?)", item, stock);
            long messageId = Shop.placeOrder(db, item, quantity);
            db.commit();

            // Returns as soon as the event is in the inbox, and raises after ten seconds.
            Worker.execute(db, "CALL tide.wait_delivered(?, 'to-shipping')", messageId);
            while (Worker.handleNext(db)) {}
            var outcome = db.prepareStatement("""
                SELECT (SELECT count(*) FROM shipments JOIN orders o ON id = order_id WHERE o.item = s.item),
                       remaining,
                       (SELECT retry_count FROM tide.shipping_inbox WHERE payload ->> 'item' = s.item)
                FROM stock s WHERE item = ?""");
            outcome.setString(1, item);
            var row = outcome.executeQuery();
            row.next();
            return new Outcome(row.getInt(1), row.getInt(2), row.getInt(3));
        }
    }
}
