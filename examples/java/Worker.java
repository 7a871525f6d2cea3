import java.sql.Connection;
import java.sql.SQLException;
import java.util.concurrent.CompletableFuture;
import org.postgresql.PGConnection;

/** Ships orders until SIGTERM or Ctrl-C: java Worker */
final class Worker {
    private static volatile boolean stopping;

    static void ship(Connection db, Shop.OrderPlaced order) throws SQLException {
        execute(db, "INSERT INTO shipments VALUES (?)", order.orderId());
        var take = "UPDATE stock SET remaining = remaining - ? WHERE item = ? AND remaining >= ?";
        if (execute(db, take, order.quantity(), order.item(), order.quantity()) == 0) {
            throw new IllegalStateException(order.item() + " is out of stock");
        }
    }

    /** Handles one event and marks it, in one transaction. False if none is due. Auto-commit must be off. */
    static boolean handleNext(Connection db) throws SQLException {
        String eventId;
        String payload;
        try (var claim = db.prepareStatement("SELECT event_id, payload FROM tide.inbox_claim('shipping', 1)")) {
            var event = claim.executeQuery();
            if (!event.next()) {
                db.commit(); // Notifications arrive only between transactions.
                return false;
            }
            eventId = event.getString("event_id");
            payload = event.getString("payload");
        }

        // The savepoint undoes failed work, and keeps the claim.
        var savepoint = db.setSavepoint();
        var outcome = "shipped";
        try {
            ship(db, Shop.JSON.fromJson(payload, Shop.OrderPlaced.class));
            execute(db, "SELECT tide.inbox_mark_processed('shipping', ?)", eventId);
        } catch (SQLException | RuntimeException error) {
            db.rollback(savepoint);
            execute(db, "SELECT tide.inbox_mark_failed('shipping', ?, ?)", eventId, error.toString());
            outcome = "failed: " + error.getMessage();
        }
        db.commit();
        System.out.println(eventId + " " + outcome);
        return true;
    }

    /** Returns the number of rows that the statement changed. */
    static int execute(Connection db, String sql, Object... values) throws SQLException {
        try (var statement = db.prepareStatement(sql)) {
            for (int i = 0; i < values.length; i++) {
                statement.setObject(i + 1, values[i]);
            }
            statement.execute();
            return statement.getUpdateCount();
        }
    }

    public static void main(String[] args) throws SQLException {
        // The JVM ends when its hooks have returned, so this one waits for the event in hand.
        var stopped = new CompletableFuture<Void>();
        Runtime.getRuntime().addShutdownHook(new Thread(() -> {
            stopping = true;
            stopped.join();
        }));

        try (var db = Shop.connect()) {
            // Listen before the first claim, so that no event can fall between the two.
            execute(db, "LISTEN shipping");
            System.out.println("listening");
            db.setAutoCommit(false);
            var listener = db.unwrap(PGConnection.class);
            while (!stopping) {
                if (handleNext(db)) {
                    listener.getNotifications(); // The driver keeps them until they are read.
                } else {
                    // Nothing announces that a retry is due, so an idle worker looks again after a second.
                    listener.getNotifications(1000);
                }
            }
            System.out.println("stopped");
        } finally {
            stopped.complete(null);
        }
    }
}
