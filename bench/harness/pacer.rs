//! Open-loop load: each message is sent when it is due, whatever became of the earlier ones.

use std::{
    io::{Read, Write},
    net::TcpStream,
    thread,
    time::{Duration, Instant},
};

use bytes::BytesMut;
use postgres_protocol::message::frontend;

use crate::{
    support::{Database, OWNER},
    tap::Tap,
    workload::{PAYLOAD_BYTES, padding},
};

const CONNECTIONS: usize = 8;

pub const PUBLISH: &str = "select tide.outbox_publish('bench', payload($1, $2), headers($1))";

/// Never waits for an answer. A statement that fails shows as a message that does not arrive.
pub struct Pacer {
    connections: Vec<TcpStream>,
    random: fastrand::Rng,
    /// The number of the next message.
    pub next: usize,
}

/// A message's number, and when it was due.
pub type Sent = (usize, Instant);

impl Pacer {
    /// `statement` sends the message numbered `$1`, with the padding `$2`.
    pub fn connect(db: &Database, statement: &str, first: usize) -> Self {
        let statement = statement.replace("$2", &format!("'{}'", padding(PAYLOAD_BYTES)));
        let mut hello = BytesMut::new();
        frontend::startup_message([("user", OWNER), ("database", &db.name)], &mut hello).unwrap();
        frontend::query(&format!("prepare send(bigint) as {statement}"), &mut hello).unwrap();
        let connect = |_| {
            let mut socket = TcpStream::connect(("127.0.0.1", db.port())).unwrap();
            socket.set_nodelay(true).unwrap();
            socket.write_all(&hello).unwrap();
            socket
        };
        Self {
            connections: (0..CONNECTIONS).map(connect).collect(),
            random: fastrand::Rng::with_seed(1),
            next: first,
        }
    }

    pub fn send_for(&mut self, per_second: u32, time: Duration) -> Vec<Sent> {
        let end = Instant::now() + time;
        self.send_until(per_second, || Instant::now() >= end)
    }

    /// Gaps are random, as in a Poisson process, so that they keep step with nobody's timer.
    pub fn send_until(&mut self, per_second: u32, mut is_over: impl FnMut() -> bool) -> Vec<Sent> {
        let (mut sent, mut due, mut query) = (Vec::new(), Instant::now(), BytesMut::new());
        while !is_over() {
            let gap = -(1.0 - self.random.f64()).ln() / f64::from(per_second);
            due += Duration::from_secs_f64(gap);
            query.clear();
            frontend::query(&format!("execute send({})", self.next), &mut query).unwrap();
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let socket = &mut self.connections[self.next % CONNECTIONS];
            socket.write_all(&query).unwrap();
            sent.push((self.next, due));
            self.next += 1;
            // Unread answers would fill the socket in the end. Earlier ones are there, so this is quick.
            if sent.len() % 101 == 0 {
                assert!(socket.read(&mut [0; 1 << 16]).unwrap() > 0, "disconnected");
            }
        }
        sent
    }
}

/// From when each was due, so a late send and the commit both count.
pub fn waits(sent: &[Sent], tap: &Tap) -> Vec<Duration> {
    let arrivals = tap.arrivals();
    let wait = |&(n, due): &Sent| arrivals.of(n).expect("it has arrived") - due;
    sent.iter().map(wait).collect()
}
