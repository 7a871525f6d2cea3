//! A webhook that at times fails some keys, or everything, and notes what it takes.

use std::sync::Arc;

use axum::{Router, body::Bytes};
use http::StatusCode;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json, value::RawValue};
use tokio::net::TcpListener;

use crate::faults::checker::{Fingerprint, Receiver};

#[derive(Default)]
pub struct State {
    pub fails_some_keys: bool,
    pub is_down: bool,
    arrivals: Vec<Fingerprint>,
}

pub struct Hook {
    url: String,
    pub state: Arc<Mutex<State>>,
}

#[derive(Deserialize)]
struct Envelope<'a> {
    outbox_id: i64,
    #[serde(borrow)]
    headers: Headers<'a>,
    payload: &'a RawValue,
}

#[derive(Deserialize)]
struct Headers<'a> {
    key: &'a str,
}

impl Hook {
    pub async fn start() -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let answer = async move |body: Bytes| {
            let envelopes: Vec<Envelope> = serde_json::from_slice(&body).unwrap();
            let mut state = shared.lock();
            // Among them is a hot key of each publisher.
            let is_bad =
                |envelope: &Envelope| envelope.headers.key.parse::<u32>().unwrap() % 1000 == 0;
            if state.is_down || state.fails_some_keys && envelopes.iter().any(is_bad) {
                return StatusCode::INTERNAL_SERVER_ERROR;
            }
            let fingerprint = |it: &Envelope| {
                Fingerprint::of(
                    it.outbox_id,
                    Some(it.headers.key),
                    it.payload.get().as_bytes(),
                )
            };
            state.arrivals.extend(envelopes.iter().map(fingerprint));
            StatusCode::OK
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, Router::new().fallback(answer)).into_future());
        Self { url, state }
    }

    /// Arrays of envelopes, since a request for each message would take most of the machine.
    pub fn sink(&self) -> Value {
        json!({"url": self.url, "format": "pg_tide", "concurrency": 4, "retry_schedule": ["300ms"]})
    }

    pub fn receiver(&self) -> Receiver {
        Receiver {
            name: "the webhook".into(),
            arrivals: self.state.lock().arrivals.clone(),
            ..Receiver::default()
        }
    }
}
