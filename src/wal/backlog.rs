//! Backlog mode: while far behind, read the stream in bursts.
//!
//! The walsender writes each protocol message by itself. Over loopback each write also runs the
//! whole TCP stack, for both ends, which costs more than decoding does. Once our receive window is
//! full a write only joins the sender's queue. So we keep the window small, and let it stay full
//! most of the time. A network or a Unix socket has smaller queues, which a pause would overflow.

use std::time::Duration;

use socket2::{SockAddr, Socket};
use tokio::time::Instant;

use super::decoder::Sent;
use crate::message::Timestamp;

/// Messages sent this long after their commit are a backlog, where latency does not matter.
const BEHIND_MICROS: i64 = 200_000;
/// A message this fresh shows that the sender's queue is empty.
const FRESH_MICROS: i64 = 1000;
/// Linux doubles it, to what a socket starts with. Setting it stops it from growing.
const RECEIVE_BUFFER: usize = 64 << 10;
/// Must fit in the sender's queue and in a reader's share of the live buffer, 4 MiB each.
const BURST_BYTES: f64 = 2.5e6;
const LONGEST_PAUSE: Duration = Duration::from_millis(60);

pub struct Pacer {
    burst_began: Instant,
    burst_bytes: usize,
}

impl Pacer {
    /// `None` unless the server is on this machine.
    pub fn new(tcp: &Socket) -> Option<Self> {
        let address = |address: SockAddr| Some(address.as_socket()?.ip());
        let peer = address(tcp.peer_addr().ok()?)?;
        if !peer.is_loopback() && peer != address(tcp.local_addr().ok()?)? {
            return None;
        }
        tcp.set_recv_buffer_size(RECEIVE_BUFFER).ok()?;
        Some(Self {
            burst_began: Instant::now(),
            burst_bytes: 0,
        })
    }

    pub fn count(&mut self, bytes: usize) {
        self.burst_bytes += bytes;
    }

    /// How long to leave the socket alone, given the last message that was read: about as long as
    /// the server needs for one burst.
    pub fn pause(&mut self, last: Sent, now: Timestamp) -> Option<Duration> {
        let is_behind = last.at.0.saturating_sub(last.committed_at.0) > BEHIND_MICROS;
        let is_fresh = (0..FRESH_MICROS).contains(&now.0.saturating_sub(last.at.0));
        if !is_behind || !is_fresh {
            return None;
        }
        let took = std::mem::replace(&mut self.burst_began, Instant::now()).elapsed();
        let growth = BURST_BYTES / std::mem::take(&mut self.burst_bytes).max(1) as f64;
        let pause = took.min(LONGEST_PAUSE).mul_f64(growth.min(2.0));
        Some(pause.min(LONGEST_PAUSE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pause after reading `bytes` in 20 ms, the last of them sent at one second.
    async fn pause(bytes: usize, committed_at: i64, now: i64) -> Option<u128> {
        let mut pacer = Pacer {
            burst_began: Instant::now(),
            burst_bytes: 0,
        };
        tokio::time::advance(Duration::from_millis(20)).await;
        pacer.count(bytes);
        let last = Sent {
            at: Timestamp(1_000_000),
            committed_at: Timestamp(committed_at),
        };
        Some(pacer.pause(last, Timestamp(now))?.as_millis())
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_backlog_whose_queue_has_been_emptied_pauses() {
        assert_eq!(pause(2_500_000, 0, 1_000_100).await, Some(20));
        let is_live = pause(2_500_000, 999_000, 1_000_100).await;
        let has_more_queued = pause(2_500_000, 0, 1_010_000).await;
        let has_a_clock_ahead = pause(2_500_000, 0, 900_000).await;
        assert_eq!([is_live, has_more_queued, has_a_clock_ahead], [None; 3]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_pause_follows_the_servers_rate() {
        assert_eq!(pause(10_000_000, 0, 1_000_100).await, Some(5));
        assert_eq!(pause(0, 0, 1_000_100).await, Some(40));
    }
}
