//! Runs this same program against the demo's server, as a user would.

use std::{
    net::{SocketAddr, TcpListener},
    process::Stdio,
};

use jiff::{SignedDuration, Timestamp};
use serde::Deserialize;
use serde_json::value::RawValue;
use tokio::{
    io::{AsyncBufReadExt, BufReader, Lines},
    process::{Child, ChildStdout, Command},
};

use super::failed;
use crate::error::{Error, Result};

pub struct Relay {
    pub address: SocketAddr,
    lines: Lines<BufReader<ChildStdout>>,
    _child: Child,
}

pub struct Event {
    pub payload: String,
    pub latency: SignedDuration,
}

#[derive(Deserialize)]
struct Line {
    created_at: String,
    payload: Box<RawValue>,
}

/// With no environment, so that the user's own settings cannot point it at a real database.
fn pg_tide(url: &str, subcommand: &str) -> Result<Command> {
    let program = std::env::current_exe().map_err(|error| failed("find pg-tide", error))?;
    let mut command = Command::new(program);
    command
        .env_clear()
        .args([subcommand, "--postgres-url", url, "--log-level", "warn"])
        .stdin(Stdio::null())
        .process_group(0)
        .kill_on_drop(true);
    Ok(command)
}

pub async fn init(url: &str) -> Result<()> {
    const RUN: &str = "run `pg-tide init`";
    let output = pg_tide(url, "init")?.output().await;
    let output = output.map_err(|error| failed(RUN, error))?;
    match output.status.success() {
        true => Ok(()),
        false => Err(failed(RUN, String::from_utf8_lossy(&output.stderr).trim())),
    }
}

impl Relay {
    pub fn start(url: &str) -> Result<Self> {
        let address = TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr());
        let address = address.map_err(|error| failed("find a free port", error))?;
        let mut child = pg_tide(url, "stream")?
            .args(["--metrics-addr", &address.to_string()])
            .stdout(Stdio::piped())
            .spawn()
            .map_err(|error| failed("start the relay", error))?;
        let stdout = child.stdout.take().expect("standard output is piped");
        Ok(Self {
            address,
            lines: BufReader::new(stdout).lines(),
            _child: child,
        })
    }

    pub async fn next(&mut self) -> Result<Event> {
        const READ: &str = "read the relay's output";
        let line = self.lines.next_line().await;
        let arrived = Timestamp::now();
        let line = line.map_err(|error| failed(READ, error))?;
        let line = line.ok_or_else(|| Error::outage("the relay stopped"))?;
        let Line {
            created_at,
            payload,
        } = serde_json::from_str(&line).map_err(|error| failed(READ, error))?;
        let published = created_at.parse().map_err(|error| failed(READ, error))?;
        Ok(Event {
            payload: payload.get().into(),
            latency: arrived.duration_since(published),
        })
    }
}
