use pg_tide::error::Fault::{Config, Outage};

use super::{ask, assert_refused, pairs, target};
use crate::support::{Database, Postgres, Proxy, free_port};

#[tokio::test]
async fn the_primary_is_found_among_several_hosts_before_and_after_a_failover() {
    let first = Postgres::start().await;
    let second = first.standby().await;
    let hosts = [free_port(), second.port, first.port].map(|port| format!("127.0.0.1:{port}"));
    let all = target(&format!("postgres://app@{}/postgres", hosts.join(",")));
    assert_eq!(
        ask(&all, "inet_server_port()").await,
        first.port.to_string()
    );
    assert_refused(&target(&pairs(&second, "")), Outage, "standby").await;

    first.crash().await;
    for host in &hosts {
        assert_refused(&all, Outage, host).await;
    }
    second.promote().await;
    assert_eq!(
        ask(&all, "inet_server_port()").await,
        second.port.to_string()
    );
}

#[tokio::test]
async fn a_silent_host_is_given_up_for_the_next() {
    let db = Database::empty().await;
    let silent = Proxy::start(db.port()).await;
    silent.stall();
    let alone = target(&format!("{}?connect_timeout=1", db.url_at(silent.port)));
    let words = format!("127.0.0.1:{}: no answer within 1s", silent.port);
    assert_refused(&alone, Outage, &words).await;

    let both = format!(
        "host=127.0.0.1,127.0.0.1 port={},{} connect_timeout=4",
        silent.port,
        db.port()
    );
    assert_eq!(ask(&target(&pairs(&db.postgres, &both)), "1").await, "1");
}

#[tokio::test]
async fn a_unix_socket_is_named_by_its_folder() {
    let db = Database::empty().await;
    let (folder, port) = (db.postgres.socket_dir().to_str().unwrap(), db.port());
    for url in [
        pairs(&db.postgres, &format!("host={folder} sslmode=require")),
        format!(
            "postgres://app@{}:{port}/postgres",
            folder.replace('/', "%2F")
        ),
        format!("postgresql:///postgres?user=app&host={folder}&port={port}"),
    ] {
        assert_eq!(
            ask(&target(&url), "inet_client_addr() is null").await,
            "true"
        );
    }
    let other = pairs(&db.postgres, &format!("host={folder} requirepeer=someone"));
    assert_refused(&target(&other), Config, "requirepeer").await;
}

#[tokio::test]
async fn answers_that_arrive_in_pieces_are_put_together() {
    let db = Database::empty().await;
    let proxy = Proxy::start(db.port()).await;
    proxy.split();
    let answer = ask(&target(&db.url_at(proxy.port)), "repeat('é', 500)").await;
    assert_eq!(answer, "é".repeat(500));
}

#[tokio::test]
async fn text_from_a_database_in_another_encoding_arrives_as_utf8() {
    let db = Database::empty_with("template template0 encoding 'LATIN1'").await;
    assert_eq!(
        ask(&db.target(), "chr(233) || octet_length('é')").await,
        "é1"
    );
}
