//! A loopback TCP proxy that fails on demand.

use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::watch,
    task::JoinHandle,
};

use super::free_port;

pub struct Proxy {
    pub port: u16,
    faults: watch::Sender<Faults>,
    acceptor: JoinHandle<()>,
}

#[derive(Default, Clone, Copy)]
struct Faults {
    /// A connection lasts until this changes.
    cuts: u64,
    down: bool,
    stalled: bool,
    drop_replies: bool,
    split: bool,
}

impl Proxy {
    pub async fn start(to_port: u16) -> Self {
        let port = free_port();
        let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        let (faults, watcher) = watch::channel(Faults::default());
        let acceptor = tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let Faults { down, cuts, .. } = *watcher.borrow();
                if !down {
                    tokio::spawn(serve(client, to_port, cuts, watcher.clone()));
                }
            }
        });
        Self {
            port,
            faults,
            acceptor,
        }
    }

    /// Closes the open connections, and ends `drop_replies`. New connections work.
    pub fn cut(&self) {
        self.faults.send_modify(|faults| {
            faults.cuts += 1;
            faults.drop_replies = false;
        });
    }

    /// Closes the open connections, and each new one at once, until `up`.
    pub fn down(&self) {
        self.faults.send_modify(|faults| faults.down = true);
        self.cut();
    }

    pub fn up(&self) {
        self.faults.send_modify(|faults| faults.down = false);
    }

    /// Passes nothing on, not even a close, until `resume`.
    pub fn stall(&self) {
        self.faults.send_modify(|faults| faults.stalled = true);
    }

    pub fn resume(&self) {
        self.faults.send_modify(|faults| faults.stalled = false);
    }

    /// Passes requests on and swallows the answers, until `cut`.
    pub fn drop_replies(&self) {
        self.faults.send_modify(|faults| faults.drop_replies = true);
    }

    /// Passes data on a few bytes at a time, until `join`.
    pub fn split(&self) {
        self.faults.send_modify(|faults| faults.split = true);
    }

    pub fn join(&self) {
        self.faults.send_modify(|faults| faults.split = false);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.acceptor.abort();
    }
}

async fn serve(
    mut client: TcpStream,
    to_port: u16,
    cuts: u64,
    faults: watch::Receiver<Faults>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", to_port)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let both_ways = async {
        tokio::try_join!(
            forward(from_client, to_server, false, faults.clone()),
            forward(from_server, to_client, true, faults.clone()),
        )
    };
    let mut watcher = faults.clone();
    tokio::select! {
        biased;
        _ = watcher.wait_for(|faults| faults.cuts != cuts) => Ok(()),
        ended = both_ways => ended.map(drop),
    }
}

async fn forward(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    is_reply: bool,
    mut faults: watch::Receiver<Faults>,
) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        let read = from.read(&mut buffer).await;
        let flowing = faults
            .wait_for(|faults| !faults.stalled)
            .await
            .map(|now| *now);
        let now = flowing.map_err(io::Error::other)?;
        let data = &buffer[..read?];
        if data.is_empty() {
            return to.shutdown().await;
        } else if is_reply && now.drop_replies {
            continue;
        } else if now.split {
            for piece in data.chunks(fastrand::usize(1..8)) {
                to.write_all(piece).await?;
                tokio::task::yield_now().await;
            }
        } else {
            to.write_all(data).await?;
        }
    }
}
