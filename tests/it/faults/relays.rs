//! Several relays: sharing the work, taking it over, and losing it.

use std::time::Duration;

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    time::timeout,
};

use super::{rig::Rig, steps::*};
use crate::support::{Database, Postgres, Proxy, Relay};

async fn until_each_runs(db: &Database, pipelines: usize, relays: &[&Relay]) {
    for relay in relays {
        db.until(&format!(
            "select count(*) = {pipelines} from tide.relay_pipeline_lag
             where owner like '%:{}' and state = 'running'",
            relay.id()
        ))
        .await;
    }
}

async fn in_group(db: &Database, group: &str) -> Relay {
    let builder = Relay::builder(db).arg("--relay-group-id").arg(group);
    let relay = builder.start().await;
    relay.ready().await;
    relay
}

#[tokio::test]
async fn pipelines_spread_evenly_and_move_when_a_relay_joins_or_dies() {
    let db = orders_to_stdout(Database::new().await).await;
    db.sql(
        "select tide.relay_set_outbox('out' || n, 'orders', 'stdout') from generate_series(2, 6) n",
    )
    .await;
    let first = Relay::start(&db).await;
    until_each_runs(&db, 6, &[&first]).await;
    let second = Relay::start(&db).await;
    until_each_runs(&db, 3, &[&first, &second]).await;
    let third = Relay::start(&db).await;
    until_each_runs(&db, 2, &[&first, &second, &third]).await;
    publish(&db, 1).await;
    until_checkpointed(&db).await;
    assert_eq!(payloads(&first, 2).await, [1, 1]);

    first.kill().await;
    until_each_runs(&db, 3, &[&second, &third]).await;
    publish(&db, 2).await;
    for relay in [&second, &third] {
        assert_eq!(payloads(relay, 5).await, [1, 1, 2, 2, 2]);
    }
}

#[tokio::test]
async fn relay_groups_keep_their_own_offsets_on_one_slot() {
    let db = orders_to_stdout(Database::new().await).await;
    let (east, west) = (in_group(&db, "east").await, in_group(&db, "west").await);
    publish(&db, 1).await;
    assert_eq!(payloads(&east, 1).await, [1]);
    assert_eq!(payloads(&west, 1).await, [1]);

    assert!(east.terminate().await.success());
    publish(&db, 2).await;
    assert_eq!(payloads(&west, 2).await, [1, 2]);
    let east = in_group(&db, "east").await;
    assert_eq!(payloads(&east, 1).await, [2]);
    let slots = "select count(*) from pg_replication_slots where database = current_database()";
    assert_eq!(db.value::<i64>(slots).await, 1);
}

/// An idle reader also looks every five seconds, so by polling these would take five minutes.
#[tokio::test]
async fn a_pipeline_away_from_the_sequencer_is_woken_by_notification() {
    let db = orders_to_stdout(Database::new().await).await;
    let (sequencer, other) = (in_group(&db, "east").await, in_group(&db, "west").await);
    until_sequencer_is(&db, &sequencer).await;
    let client = db.client().await;
    let round_trips = async {
        for number in 1..=60 {
            client.batch_execute(&publishing(number)).await.unwrap();
            assert_eq!(payloads(&other, number as usize).await.pop(), Some(number));
        }
    };
    let finished = timeout(Duration::from_secs(90), round_trips).await;
    finished.expect("the reader was not woken");
}

/// The first holds the sequencer and the only pipeline.
async fn owner_and_spare(rig: &Rig) -> (Relay, Relay) {
    let owner = Relay::start(&rig.db).await;
    owner.ready().await;
    let spare = Relay::start(&rig.db).await;
    spare.ready().await;
    until_sequencer_is(&rig.db, &owner).await;
    rig.load.raise_quota(2000);
    rig.flows().await;
    (owner, spare)
}

#[tokio::test]
async fn after_kill_9_the_pipeline_and_the_sequencer_resume_on_the_other_relay() {
    let rig = Rig::start(Database::new().await).await;
    let (owner, spare) = owner_and_spare(&rig).await;

    owner.kill().await;
    until_sequencer_is(&rig.db, &spare).await;
    until_each_runs(&rig.db, 1, &[&spare]).await;
    rig.flows().await;
    let evidence = rig.finish(0, &[]).await;
    evidence.verdict().assert_sound("after the takeover");
}

#[tokio::test]
async fn a_frozen_owner_loses_its_locks_and_is_fenced_when_it_wakes() {
    let rig = Rig::start(Database::new().await).await;
    let (owner, spare) = owner_and_spare(&rig).await;
    let db = &rig.db;
    let epoch: i64 = db.value("select epoch from tide.sequencer").await;
    let pipeline_epoch: i64 = db.value("select epoch from tide.pipeline_progress").await;

    owner.freeze();
    until_sequencer_is(db, &spare).await;
    until_each_runs(db, 1, &[&spare]).await;
    rig.flows().await;

    // The writes that it might have had on the way.
    let flush = format!("select tide._flush({epoch}, 1, '0/1', 0)");
    assert!(db.error(&flush).await.message().contains("taken over"));
    let checkpoint = format!(
        "select tide._checkpoint(pipeline_id, relay_group, {pipeline_epoch}, tide._head(1))
         from tide.pipeline_progress"
    );
    assert!(!db.value::<bool>(&checkpoint).await);

    owner.thaw();
    owner.wait_log("the database is back").await;
    rig.flows().await;
    until_sequencer_is(db, &spare).await;
    let evidence = rig.finish(0, &[]).await;
    evidence.verdict().assert_sound("after the thaw");
}

/// Sends the first replication connection to one port, and everything else to another.
async fn route(listener: TcpListener, first_stream: u16, others: u16) {
    let mut first_stream = Some(first_stream);
    while let Ok((mut client, _)) = listener.accept().await {
        let mut startup = [0; 1024];
        let length = client.peek(&mut startup).await.unwrap_or(0);
        let is_stream = memchr::memmem::find(&startup[..length], b"replication\0").is_some();
        let port = first_stream.take_if(|_| is_stream).unwrap_or(others);
        tokio::spawn(async move {
            let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
            copy_bidirectional(&mut client, &mut server).await
        });
    }
}

#[tokio::test]
async fn a_half_open_replication_connection_is_noticed_and_replaced() {
    let db = orders_to_stdout(Database::new().await).await;
    let stream = Proxy::start(db.port()).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = db.url_at(listener.local_addr().unwrap().port()) + "?sslmode=disable";
    tokio::spawn(route(listener, stream.port, db.port()));
    let relay = Relay::builder(&db).url(url).start().await;
    publish(&db, 1).await;
    assert_eq!(payloads(&relay, 1).await, [1]);
    until_checkpointed(&db).await;

    stream.stall();
    publish(&db, 2).await;
    relay.wait_log("has been silent").await;
    assert_eq!(payloads(&relay, 2).await, [1, 2]);
    assert_eq!(repairs(&db).await, 0);
}

#[tokio::test]
async fn a_frozen_relay_holds_up_a_shutdown_no_longer_than_its_lease() {
    let postgres = Postgres::start_with(&["wal_sender_timeout=0"]).await;
    let db = orders_to_stdout(postgres.database().await).await;
    let relay = Relay::start(&db).await;
    relay.ready().await;
    relay.freeze();
    publish(&db, 1).await;

    postgres.restart().await;
    relay.thaw();
    assert_eq!(payloads(&relay, 1).await[0], 1);
}
