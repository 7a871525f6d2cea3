//! The status page, in a real browser.

use std::process::Command;

use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::*;
use crate::{
    backends::servers::{Broker, Nats},
    support::{Proxy, eventually, scratch, tool},
};

/// The document once its script has run.
async fn browse(relay: &Relay) -> String {
    let profile = scratch();
    let mut chromium = Command::new(tool("chromium"));
    chromium
        .args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
        ])
        .args([
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
        ])
        .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        .args(
            nix::unistd::Uid::effective()
                .is_root()
                .then_some("--no-sandbox"),
        )
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .args([
            "--virtual-time-budget=1500",
            "--enable-logging=stderr",
            "--dump-dom",
        ])
        .arg(format!(
            "http://127.0.0.1:{}/?id=orders:1",
            relay.metrics_port
        ));
    let output = Output::of(&mut chromium).await;
    assert!(!output.stderr.contains(":CONSOLE"), "{}", output.stderr);
    output.stdout
}

#[tokio::test]
async fn the_page_shows_routes_and_errors_as_text_and_no_payload_or_secret() {
    let ((db, relay), nats) = (running().await, Nats::new().await);
    set_pipeline(&db, "<img src=x>", "stdout", &json!({})).await;
    set_pipeline(&db, "broken", "stdout", &json!({"<script>": 1})).await;
    let url = format!("nats://app:hunter2@127.0.0.1:{}", nats.port());
    set_pipeline(
        &db,
        "secret",
        "nats",
        &json!({"url": url, "subject": nats.sink()["subject"]}),
    )
    .await;
    db.sql("select tide.create_consumer_group('billing', 'orders')")
        .await;
    db.sql("select tide.outbox_publish('orders', '\"card-4242\"')")
        .await;
    let facts = eventually("a rate and an error", || async {
        let (_, facts) = relay.get("/status.json").await;
        (facts.contains("\"points\"") && facts.contains("misconfigured")).then_some(facts)
    })
    .await;

    let page = browse(&relay).await;
    for part in [
        "<h3>&lt;img src=x&gt;</h3>",
        "&lt;script&gt;",
        "standard output",
        &nats.name,
        "Oldest undelivered",
        ">streaming<",
        "<td>billing</td>",
        "<td>pipeline &lt;img src=x&gt;</td>",
        "no consumer has polled it",
        "<path class=\"area\"",
    ] {
        assert_has(&page, part);
    }
    for hidden in ["hunter2", "card-4242", "NaN", "undefined"] {
        assert!(
            !page.contains(hidden) && !facts.contains(hidden),
            "{hidden}: {page}"
        );
    }
}

#[tokio::test]
async fn the_page_is_read_only_confined_and_says_when_the_database_is_away() {
    let db = Database::new().await;
    let proxy = Proxy::start(db.port()).await;
    let relay = Relay::builder(&db).url(db.url_at(proxy.port)).start().await;
    relay.ready().await;
    for (method, expected) in [
        ("GET", "content-security-policy: default-src 'none';"),
        ("POST", " 405 "),
    ] {
        let mut socket = TcpStream::connect(("127.0.0.1", relay.metrics_port))
            .await
            .unwrap();
        socket
            .write_all(format!("{method} / HTTP/1.0\r\n\r\n").as_bytes())
            .await
            .unwrap();
        let mut response = String::new();
        socket.read_to_string(&mut response).await.unwrap();
        assert_has(&response, expected);
    }

    proxy.down();
    let (code, body) = relay.get("/status.json").await;
    assert_eq!(code, 503);
    assert_has(&body, "PostgreSQL");
}
