//! Messages without a key.

use std::sync::Arc;

use serde_json::json;
use tokio::{net::TcpListener, sync::Barrier};

use super::{hook::Hook, *};
use crate::support::{Relay, eventually};

#[tokio::test]
async fn they_arrive_in_commit_order_also_after_an_outage() {
    for format in ["native", "pg_tide"] {
        let hook = Hook::start(|n| if n < 100 { 200 } else { 503 }).await;
        let db = with_pipeline("webhook", &hook.config(json!({"format": format}))).await;
        publish(&db, 0..300, "").await;
        let _relay = Relay::start(&db).await;
        db.until("select state = 'retrying' from tide.relay_pipeline_lag")
            .await;
        db.sql("select tide.relay_disable('out')").await;
        db.until("select owner is null from tide.relay_pipeline_lag")
            .await;
        hook.answer(|_| 200);
        db.sql("select tide.relay_enable('out')").await;
        db.until(NO_LAG).await;
        hook.assert_took(0..300, |_| 0);
    }
}

/// It answers nobody until two requests are open.
async fn url_for_pairs() -> String {
    let pair = Arc::new(Barrier::new(2));
    let answer = async move || {
        pair.wait().await;
    };
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
    url
}

#[tokio::test]
async fn status_says_that_their_order_limits_a_pipeline_and_parallel_lifts_that() {
    let config = json!({"url": url_for_pairs().await, "timeout_ms": 2000});
    let db = with_pipeline("webhook", &config).await;
    publish(&db, 0..41, "").await;
    db.sql("update tide.messages set created_at = now() - interval '5 seconds'")
        .await;
    let _relay = Relay::start(&db).await;
    let status = eventually("status to name the order", || async {
        Some(command(&db, "status").await)
            .filter(|said| said.contains("messages without a key limits it"))
    })
    .await;
    assert_has(&status, r#"set "keyless": "parallel""#);

    let hook = Hook::failing(&[]).await;
    set_pipeline(&db, "webhook", &hook.config(json!({}))).await;
    db.until(NO_LAG).await;
    set_pipeline(
        &db,
        "webhook",
        &json!({"url": url_for_pairs().await, "keyless": "parallel"}),
    )
    .await;
    db.until("select limited_by is null and state = 'running' from tide.relay_pipeline_lag")
        .await;
    publish(&db, 41..43, "").await;
    db.until(NO_LAG).await;
}
