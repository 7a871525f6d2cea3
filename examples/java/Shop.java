import com.google.gson.Gson;
import com.google.gson.annotations.SerializedName;
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.SQLException;
import java.util.Map;

/** Places an order: java Shop ITEM QUANTITY */
final class Shop {
    record OrderPlaced(@SerializedName("order_id") long orderId, String item, int quantity) {}

    static final Gson JSON = new Gson();

    static Connection connect() throws SQLException {
        return DriverManager.getConnection(System.getenv("JDBC_DATABASE_URL"));
    }

    /** Adds an order and its event to the connection's transaction. Returns the message's id. */
    static long placeOrder(Connection db, String item, int quantity) throws SQLException {
        long orderId;
        try (var insert = db.prepareStatement("INSERT INTO orders (item, quantity) VALUES (?, ?) RETURNING id")) {
            insert.setString(1, item);
            insert.setInt(2, quantity);
            var row = insert.executeQuery();
            row.next();
            orderId = row.getLong(1);
        }

        // The driver sends a String as varchar. Without the casts, PostgreSQL finds no such function.
        try (var publish = db.prepareStatement("SELECT tide.outbox_publish('orders', ?::jsonb, ?::jsonb)")) {
            publish.setString(1, JSON.toJson(new OrderPlaced(orderId, item, quantity)));
            publish.setString(2, JSON.toJson(Map.of("event_type", "order.placed", "key", Long.toString(orderId))));
            var row = publish.executeQuery();
            row.next();
            return row.getLong(1);
        }
    }

    public static void main(String[] args) throws SQLException {
        try (var db = connect()) {
            db.setAutoCommit(false);
            long messageId = placeOrder(db, args[0], Integer.parseInt(args[1]));
            db.commit();
            System.out.println("published message " + messageId);
        }
    }
}
