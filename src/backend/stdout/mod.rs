//! The `stdout` sink: one JSON line for each message.

use std::{
    fs::File,
    io::{self, Write},
    os::fd::AsFd,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    time::Duration,
};

use async_trait::async_trait;
use tokio::sync::oneshot;

use super::{Acks, Backend, Destination, Flow, Order, Sink};
use crate::{
    error::{Error, Result},
    format::Encoder,
    message::Message,
};

pub const BACKEND: Backend = Backend {
    names: &["stdout"],
    sink: Some(|_, encoder, _| Ok(Box::new(Stdout(encoder)))),
    source: None,
    source_on_every_relay: false,
};

/// About what a line adds to its message's own text.
const ENVELOPE_BYTES: usize = 160;

struct Stdout(Encoder);

struct Lines {
    encoder: Encoder,
    /// Set by a failed write, so that what was queued behind it cannot get through first.
    failed: Arc<AtomicBool>,
}

#[async_trait]
impl Destination for Stdout {
    fn describe(&self) -> String {
        "standard output".to_owned()
    }

    fn flow(&self) -> Flow {
        Flow {
            // A write cannot be taken back, so giving up on a slow reader would only repeat lines.
            deadline: Duration::from_secs(365 * 86_400),
            ..Flow::new(Order::Total)
        }
    }

    async fn connect(&self) -> Result<Box<dyn Sink>> {
        Ok(Box::new(Lines {
            encoder: self.0.clone(),
            failed: Arc::default(),
        }))
    }

    async fn probe(&self) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
impl Sink for Lines {
    async fn send(&mut self, batch: &[Message]) -> Acks {
        let bytes = batch.iter().map(|m| m.weight() + ENVELOPE_BYTES).sum();
        let mut lines = Vec::with_capacity(bytes);
        for message in batch {
            self.encoder.write_line(message, &mut lines);
        }
        let (done, written) = oneshot::channel();
        // If the thread has gone, `done` is dropped and nothing counts as delivered.
        let _ = writer().send(Job {
            lines,
            done,
            failed: self.failed.clone(),
        });
        let count = batch.len();
        Box::pin(async move { written.await.map_or(Vec::new(), |done| vec![done; count]) })
    }
}

struct Job {
    lines: Vec<u8>,
    failed: Arc<AtomicBool>,
    done: oneshot::Sender<Result<()>>,
}

/// One thread writes for all pipelines, so that lines never interleave and a reader that stops
/// blocks nothing else. The drivers' windows bound its queue.
fn writer() -> &'static mpsc::Sender<Job> {
    static WRITER: OnceLock<mpsc::Sender<Job>> = OnceLock::new();
    WRITER.get_or_init(|| {
        let (jobs, queue) = mpsc::channel();
        std::thread::spawn(move || write_all(&queue));
        jobs
    })
}

fn write_all(queue: &mpsc::Receiver<Job>) {
    // Not `io::stdout()`, whose line buffer splits writes.
    let mut output = io::stdout().as_fd().try_clone_to_owned().map(File::from);
    for job in queue {
        if job.done.is_closed() || job.failed.load(Relaxed) {
            continue;
        }
        let written = match &mut output {
            Ok(file) => file.write_all(&job.lines).map_err(|error| failed(&error)),
            Err(error) => Err(failed(error)),
        };
        job.failed.store(written.is_err(), Relaxed);
        let _ = job.done.send(written);
    }
}

fn failed(error: &io::Error) -> Error {
    Error::outage(format!("cannot write to standard output: {error}"))
        .with_fix("check the program or the disk that the relay's output goes to")
}
