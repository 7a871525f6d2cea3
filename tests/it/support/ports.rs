//! Loopback ports that nothing else will take, even while their server is down.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener},
    ops::Range,
};

use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};

/// Below the ports that the kernel gives to outgoing connections.
const PORTS: Range<u16> = 10_000..32_000;
const BLOCK: u16 = 100;

/// What is left of our current block, and the listeners that claim each block by its first port.
static CLAIMED: Mutex<(Range<u16>, Vec<TcpListener>)> = Mutex::new((0..0, Vec::new()));

pub fn free_port() -> u16 {
    let (left, claims) = &mut *CLAIMED.lock();
    for _ in 0..10_000 {
        if let Some(port) = left.find(|&port| is_free(port)) {
            return port;
        }
        let first = fastrand::u16(PORTS) / BLOCK * BLOCK;
        if let Ok(claim) = TcpListener::bind((Ipv4Addr::LOCALHOST, first)) {
            claims.push(claim);
            *left = first + 1..first + BLOCK;
        }
    }
    panic!("no port is free in {PORTS:?}");
}

/// Binds without listening, so a child that is forked meanwhile cannot keep the port busy.
fn is_free(port: u16) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    socket.bind(&address.into()).is_ok()
}
