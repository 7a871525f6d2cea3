//! A webhook for payloads that are numbers, which answers each as the test says.

use std::sync::Arc;

use axum::{Router, body::Bytes};
use http::StatusCode;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::support::eventually;

type Rule = Box<dyn Fn(i64) -> u16 + Send>;

pub struct Hook {
    url: String,
    state: Arc<Mutex<State>>,
}

struct State {
    rule: Rule,
    /// Without repeats.
    taken: Vec<i64>,
    failed: Vec<i64>,
}

impl Hook {
    /// A request of several envelopes gets the worst of their statuses.
    pub async fn start(rule: impl Fn(i64) -> u16 + Send + 'static) -> Self {
        let state = Arc::new(Mutex::new(State {
            rule: Box::new(rule),
            taken: Vec::new(),
            failed: Vec::new(),
        }));
        let shared = state.clone();
        let answer = async move |body: Bytes| {
            let numbers = match serde_json::from_slice(&body).unwrap() {
                Value::Array(all) => all
                    .iter()
                    .map(|one| one["payload"].as_i64().unwrap())
                    .collect(),
                one => vec![one.as_i64().unwrap()],
            };
            let state = &mut *shared.lock();
            let status = numbers.iter().map(|n| (state.rule)(*n)).max().unwrap();
            for n in numbers {
                match status {
                    200 if state.taken.contains(&n) => {}
                    200 => state.taken.push(n),
                    _ => state.failed.push(n),
                }
            }
            StatusCode::from_u16(status).unwrap()
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        tokio::spawn(axum::serve(listener, Router::new().fallback(answer)).into_future());
        Self { url, state }
    }

    /// One that answers 500 to these numbers.
    pub async fn failing(numbers: &'static [i64]) -> Self {
        Self::start(|n| if numbers.contains(&n) { 500 } else { 200 }).await
    }

    pub fn answer(&self, rule: impl Fn(i64) -> u16 + Send + 'static) {
        self.state.lock().rule = Box::new(rule);
    }

    pub fn config(&self, mut more: Value) -> Value {
        more["url"] = json!(self.url);
        more
    }

    pub fn taken(&self) -> Vec<i64> {
        self.state.lock().taken.clone()
    }

    pub fn failures(&self, of: impl Fn(i64) -> bool) -> usize {
        self.state.lock().failed.iter().filter(|n| of(**n)).count()
    }

    /// Waits for so many more failures of these numbers.
    pub async fn fails_again(&self, times: usize, of: impl Fn(i64) -> bool) {
        let goal = self.failures(&of) + times;
        eventually("more failures", || async {
            (self.failures(&of) >= goal).then_some(())
        })
        .await
    }

    /// It has exactly these, and those of one key in their order.
    #[track_caller]
    pub fn assert_took(&self, numbers: impl IntoIterator<Item = i64>, key: impl Fn(i64) -> i64) {
        let (mut taken, mut expected) = (self.taken(), Vec::from_iter(numbers));
        taken.sort_by_key(|n| key(*n));
        expected.sort_by_key(|n| key(*n));
        assert_eq!(taken, expected);
    }
}
