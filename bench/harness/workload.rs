//! Numbered messages, and loading many of them at once.

use std::ops::Range;

use futures_util::future::join_all;

use crate::support::Database;

/// What precedes a message's number in its payload.
pub const MARKER: &[u8] = br#"{"n": "#;
pub const PAYLOAD_BYTES: usize = 256;
/// What `payload` in setup.sql adds to its padding.
const FRAME_BYTES: usize = 23;
const LOADERS: usize = 2;

#[derive(Clone, Copy)]
pub struct Shape {
    pub bytes: usize,
    pub per_transaction: usize,
}

impl Shape {
    pub const SINGLE: Self = Self::new(PAYLOAD_BYTES, 1);
    pub const BATCHED: Self = Self::new(PAYLOAD_BYTES, 100);

    pub const fn new(bytes: usize, per_transaction: usize) -> Self {
        Self {
            bytes,
            per_transaction,
        }
    }
}

/// Random, so that PostgreSQL cannot compress a large payload away.
pub fn padding(payload_bytes: usize) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    let length = payload_bytes - FRAME_BYTES;
    (0..length).map(|_| random.alphanumeric()).collect()
}

/// What `payload` in setup.sql gives, for those who send without the database.
pub fn payload(n: usize, padding: &str) -> String {
    let skip = n.to_string().len() - 1;
    format!(r#"{{"n": {n}, "p": "{}......"}}"#, &padding[skip..])
}

/// The number of the message whose payload begins here.
pub fn number_at(payload: &[u8]) -> usize {
    let digits = payload[MARKER.len()..].iter();
    let digits = digits.take_while(|byte| byte.is_ascii_digit());
    digits.fold(0, |n, digit| n * 10 + usize::from(digit - b'0'))
}

pub fn key(n: usize) -> String {
    format!("k{}", n % 10_000)
}

/// Loading is not measured, so only its last commit waits for the disk.
pub async fn publish(db: &Database, outbox: &str, numbers: Range<usize>, shape: Shape) {
    let (each, padding) = (shape.per_transaction, padding(shape.bytes));
    let printed = format!("select length(payload({}, '{padding}')::text)", numbers.end);
    assert_eq!(db.value::<i32>(&printed).await as usize, shape.bytes);

    let load = async |loader: usize| {
        let (first, end) = (numbers.start + loader * each, numbers.end);
        let client = db.client().await;
        for command in [
            "set synchronous_commit = off",
            &format!("call publish('{outbox}', {first}, {end}, {each}, {LOADERS}, '{padding}')"),
            "set synchronous_commit = on; select pg_current_xact_id()",
        ] {
            client.batch_execute(command).await.unwrap();
        }
    };
    join_all((0..LOADERS).map(load)).await;
}

/// Replaces what the poller's table holds.
pub async fn fill_polled(db: &Database, count: usize) {
    let padding = padding(PAYLOAD_BYTES);
    db.sql(&format!(
        "truncate polled;
         insert into polled (headers, payload)
         select headers(n), payload(n, '{padding}') from generate_series(0, {count} - 1) n"
    ))
    .await;
}

/// Waits until a running relay has numbered this many of the outbox's messages.
pub async fn sequenced(db: &Database, outbox: &str, count: usize) {
    let head = format!("select tide._head(tide._outbox_id('{outbox}')) = {count}");
    db.until(&head).await;
}

/// Waits until a running relay has nothing left to do about what was published.
pub async fn audited(db: &Database) {
    db.until("select audited_id >= last_value from tide.audit, tide.message_ids")
        .await;
}
