use super::{Orders, all_output, ids, parse};
use crate::support::{Database, Output, Postgres};

/// Delivers one message, stops, publishes another, does the damage, and publishes two more.
async fn survives(orders: Orders, damage: impl AsyncFnOnce(&Orders), reason: &str) {
    let relay = orders.relay().await;
    let before = orders.publish("1").await;
    assert_eq!(ids(&all_output(&orders, relay).await), [before]);
    orders.slot_is_free().await;

    let mut published = vec![orders.publish("2").await];
    damage(&orders).await;
    published.push(orders.publish("3").await);
    let relay = orders.relay().await;
    published.push(orders.publish("4").await);

    assert_eq!(
        relay.metric("pg_tide_relay_slot_repairs_total").await,
        Some(1.0)
    );
    assert!(relay.log().contains(reason), "{}", relay.log());
    let lines = all_output(&orders, relay).await;
    assert_eq!(ids(&lines), published);
    assert!(parse(&lines).iter().map(|line| line.position).eq(2..=4));
}

#[tokio::test]
async fn a_dropped_slot_is_repaired_from_the_table() {
    let drop = async |db: &Orders| {
        db.sql("select pg_drop_replication_slot(tide.slot_name())")
            .await
    };
    survives(Orders::new().await, drop, "the slot was missing").await;
}

#[tokio::test]
async fn a_slot_that_someone_advanced_is_repaired_from_the_table() {
    let sql = "select pg_replication_slot_advance(tide.slot_name(), pg_current_wal_lsn())";
    let advance = async |db: &Orders| db.sql(sql).await;
    survives(Orders::new().await, advance, "ahead of the ledger").await;
}

#[tokio::test]
async fn an_invalidated_slot_is_repaired_from_the_table() {
    let postgres = Postgres::start_with(&["max_slot_wal_keep_size=1MB"]).await;
    let outrun = async |db: &Orders| {
        while db
            .value::<bool>("select state <> 'invalid' from tide.slot_status")
            .await
        {
            postgres
                .sql("select pg_logical_emit_message(false, '', ''), pg_switch_wal()")
                .await;
            postgres.sql("checkpoint").await;
        }
    };
    survives(Orders::on(&postgres).await, outrun, "invalidated").await;
}

#[tokio::test]
async fn a_publication_that_was_dropped_and_made_again_is_repaired() {
    let replace = async |db: &Orders| {
        db.sql("drop publication pg_tide").await;
        db.sql("create table t as select 1").await;
        db.sql("create publication pg_tide").await;
    };
    survives(Orders::new().await, replace, "publication").await;
}

#[tokio::test]
async fn messages_published_before_the_first_start_arrive() {
    let orders = Orders::without_slot(Database::new().await).await;
    let mut published = orders.publish_many(600, 20).await;

    let relay = orders.relay().await;
    published.push(orders.publish("1").await);

    assert_eq!(ids(&all_output(&orders, relay).await), published);
    assert_eq!(
        orders
            .value::<i64>("select repairs from tide.slot_status")
            .await,
        0
    );
}

#[tokio::test]
async fn the_audit_delivers_a_row_that_no_frame_announced_once() {
    let orders = Orders::new().await;
    let relay = orders.relay().await;
    let insert =
        "insert into tide.messages (outbox_id, payload) values (1, '\"by hand\"') returning id";
    let unannounced: i64 = orders.value(insert).await;
    let announced = orders.publish("2").await;

    orders
        .until(&format!("select audited_id >= {announced} from tide.audit"))
        .await;

    assert_eq!(
        relay.metric("pg_tide_relay_messages_recovered_total").await,
        Some(1.0)
    );
    assert_eq!(
        ids(&all_output(&orders, relay).await),
        [announced, unannounced]
    );
}

#[tokio::test]
async fn a_row_deleted_by_hand_is_dead_lettered_by_id_and_the_rest_arrive() {
    let orders = Orders::without_slot(Database::new().await).await;
    let published = orders.publish_many(3, 20).await;
    orders.init().await;
    orders
        .sql(&format!(
            "delete from tide.messages where id = {}",
            published[1]
        ))
        .await;

    let lines = all_output(&orders, orders.relay().await).await;

    assert_eq!(ids(&lines), [published[0], published[2]]);
    let reason: String = orders
        .value("select reason from tide.relay_dlq_list()")
        .await;
    assert_eq!(
        reason,
        format!("message {} was deleted from the outbox", published[1])
    );
    let refusal = orders
        .error("select tide.relay_dlq_retry(id) from tide.relay_dlq_list()")
        .await;
    assert!(refusal.message().contains("cannot be retried"));
}

#[tokio::test]
async fn a_dump_restored_over_its_own_database_reuses_no_delivered_id() {
    // Only the default build comes with a pg_dump of its own version.
    let orders = Orders::on(&Postgres::start_default().await).await;
    let folder = crate::support::scratch();
    let dump = folder.path().join("dump.sql");
    let run = async |tool: &str, args: &[&str]| {
        let mut command = std::process::Command::new(orders.postgres.bin(tool));
        let output = Output::of(command.args(args).arg("-f").arg(&dump).arg(orders.url())).await;
        assert!(output.status.success(), "{}", output.stderr);
    };
    run("pg_dump", &["--schema=tide"]).await;
    let delivered = orders.publish("1").await;
    all_output(&orders, orders.relay().await).await;

    orders.sql("drop schema tide cascade").await;
    run("psql", &["-X", "-v", "ON_ERROR_STOP=1"]).await;
    let relay = orders.relay().await;
    let id = orders.publish("2").await;

    assert!(id > delivered + 1_000_000);
    assert_eq!(ids(&all_output(&orders, relay).await), [id]);
}
