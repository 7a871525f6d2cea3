use pg_tide::error::Fault::Config;
use tokio_postgres::NoTls;

use super::{assert_error, assert_refused, target};
use crate::support::{Database, Process, as_server, free_port, scratch, tool};

/// One server connection serves every client. Returns the pooler and its URL.
pub async fn pgbouncer(db: &Database, mode: &str) -> (Process, String) {
    let (folder, port) = (scratch(), free_port());
    let config = folder.path().join("pgbouncer.ini");
    let settings = format!(
        "[databases]\n* = host=127.0.0.1 port={} user=app\n\
         [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
         auth_type = any\npool_mode = {mode}\ndefault_pool_size = 1\n",
        db.port()
    );
    std::fs::write(&config, settings).unwrap();
    let process = Process::spawn(as_server(tool("pgbouncer")).arg(&config));
    process.wait_for_port(port).await;
    (process, db.url_at(port))
}

async fn application(url: &str) -> tokio_postgres::Client {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

#[tokio::test]
async fn a_pooler_is_named_and_its_sessions_are_left_as_they_were() {
    let db = Database::empty().await;
    let (_pooler, url) = pgbouncer(&db, "transaction").await;
    assert_error(target(&url).refuse_pooler().await, Config, "directly");
    assert_refused(&target(&url), Config, "PgBouncer").await;
    db.target().refuse_pooler().await.unwrap();

    let path = application(&url)
        .await
        .query_typed_one("show search_path", &[])
        .await;
    assert_eq!(path.unwrap().get::<_, &str>(0), "\"$user\", public");
}

#[tokio::test]
async fn a_proxy_that_keeps_sessions_can_be_vouched_for() {
    let db = Database::empty().await;
    let (_pooler, url) = pgbouncer(&db, "session").await;
    let sql = target(&format!("{url}?assume_direct=1"))
        .connect("test")
        .await
        .unwrap();
    let pid = sql.row("select pg_backend_pid()", &[]).await.unwrap();
    assert_eq!(pid.get::<_, i32>(0), sql.backend_pid());
}

#[tokio::test]
async fn applications_publish_through_pgbouncer_in_transaction_mode() {
    let db = Database::new().await;
    let (_pooler, url) = pgbouncer(&db, "transaction").await;
    let (one, two) = (application(&url).await, application(&url).await);
    one.batch_execute("select tide.outbox_create('orders')")
        .await
        .unwrap();
    for (client, order, end) in [
        (&one, 1, "commit"),
        (&two, 2, "rollback"),
        (&two, 3, "commit"),
        (&one, 4, "commit"),
    ] {
        let publish = format!("select tide.outbox_publish('orders', '{order}')");
        for statement in ["begin", &publish, end] {
            client.batch_execute(statement).await.unwrap();
        }
    }
    let stored = "select string_agg(payload::text, ' ' order by id) from tide.messages";
    assert_eq!(db.value::<String>(stored).await, "1 3 4");
}
