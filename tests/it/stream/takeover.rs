use super::{Orders, ids};
use crate::support::{Postgres, Relay};

#[tokio::test]
async fn a_relay_that_cannot_stream_leaves_the_slot_to_one_that_can() {
    let postgres = Postgres::start().await;
    let orders = Orders::on(&postgres).await;
    postgres.sql("create role lame login in role app").await;
    let first = orders.relay().await;
    let url = orders.url().replace("app@", "lame@");
    let lame = Relay::builder(&orders)
        .url(url)
        .arg("--relay-group-id=lame")
        .start()
        .await;
    lame.ready().await;
    first.terminate().await;
    lame.wait_log("waiting for the slot").await;

    let able = orders.relay().await;
    let id = orders.publish("1").await;

    assert_eq!(ids(&able.lines(1).await), [id]);
    assert_eq!(ids(&lame.lines(1).await), [id]);
}

#[tokio::test]
async fn a_frozen_relay_loses_its_locks_though_notifications_fill_its_socket() {
    let orders = Orders::new().await;
    let socket = orders.postgres.socket_dir().display();
    let url = format!(
        "host={socket} port={} user=app dbname={}",
        orders.port(),
        orders.name
    );
    let relay = Relay::builder(&orders).url(url).start().await;
    relay.ready().await;

    relay.freeze();
    let flood = "select pg_notify('tide_outbox_new', n || repeat('x', 7000)) from generate_series(1, 200) n";
    orders.sql(flood).await;

    orders
        .until("select count(*) = 0 from tide.advisory_locks")
        .await;
}

#[tokio::test]
async fn a_seek_that_races_a_change_of_outbox_uses_the_new_outbox() {
    let orders = Orders::new().await;
    orders.publish_many(10, 1).await;
    orders.sql("select tide.outbox_create('other')").await;
    super::all_output(&orders, orders.relay().await).await;
    let redirect = orders.client().await;
    redirect
        .batch_execute("begin; select tide.relay_set_outbox('out', 'other', 'stdout')")
        .await
        .unwrap();

    tokio::join!(
        orders.sql("select tide.relay_seek('out', p_to => 'end')"),
        async {
            orders.until("select count(*) = 1 from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'").await;
            redirect.batch_execute("commit").await.unwrap();
        }
    );

    assert_eq!(
        orders
            .value::<i64>("select position from tide.readers")
            .await,
        0
    );
}
