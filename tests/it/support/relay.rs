//! The real `pg-tide stream`, as a child process.

use std::{ffi::OsStr, ops::Deref, process::Command};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::{Database, Process, free_port};

/// Its output, signals and memory are those of the [`Process`] that it dereferences to.
pub struct Relay {
    process: Process,
    pub metrics_port: u16,
}

pub struct RelayBuilder(Command);

impl RelayBuilder {
    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Self {
        self.0.arg(arg);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.0.env(name, value);
        self
    }

    pub fn url(self, url: impl AsRef<OsStr>) -> Self {
        self.env("PG_TIDE_POSTGRES_URL", url)
    }

    /// Does not wait for the relay to be ready.
    pub async fn start(mut self) -> Relay {
        let metrics_port = free_port();
        let address = format!("127.0.0.1:{metrics_port}");
        Relay {
            process: Process::spawn(self.0.args(["--metrics-addr", &address])),
            metrics_port,
        }
    }
}

impl Relay {
    pub async fn start(db: &Database) -> Self {
        Self::builder(db).start().await
    }

    pub fn builder(db: &Database) -> RelayBuilder {
        RelayBuilder(db.command()).arg("stream")
    }

    pub fn log(&self) -> String {
        self.stderr()
    }

    pub async fn ready(&self) {
        self.wait_for("/readyz to be 200", || async {
            (self.try_get("/readyz").await?.0 == 200).then_some(())
        })
        .await
    }

    /// The status and body from the metrics port, once that is open.
    pub async fn get(&self, path: &str) -> (u16, String) {
        self.wait_for(path, || self.try_get(path)).await
    }

    async fn try_get(&self, path: &str) -> Option<(u16, String)> {
        let mut socket = TcpStream::connect(("127.0.0.1", self.metrics_port))
            .await
            .ok()?;
        let request = format!("GET {path} HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n");
        socket.write_all(request.as_bytes()).await.ok()?;
        let mut response = String::new();
        socket.read_to_string(&mut response).await.ok()?;
        let (head, body) = response.split_once("\r\n\r\n")?;
        Some((head.split(' ').nth(1)?.parse().ok()?, body.into()))
    }

    /// The sum of the series that have this name and at least these labels: `name{label="x"}`.
    pub async fn metric(&self, selector: &str) -> Option<f64> {
        let (name, wanted) = split_series(selector);
        let (_, page) = self.get("/metrics").await;
        let value = |line: &str| {
            let (series, value) = line.rsplit_once(' ')?;
            let (found, labels) = split_series(series);
            let matches = found == name && wanted.iter().all(|label| labels.contains(label));
            matches.then(|| value.parse::<f64>().unwrap())
        };
        page.lines()
            .filter_map(value)
            .reduce(|sum, value| sum + value)
    }
}

fn split_series(series: &str) -> (&str, Vec<&str>) {
    let Some((name, labels)) = series.split_once('{') else {
        return (series, Vec::new());
    };
    let labels = labels.trim_end_matches('}').split_terminator("\",");
    (
        name,
        labels
            .map(|label| label.trim().trim_end_matches('"'))
            .collect(),
    )
}

impl Deref for Relay {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}
