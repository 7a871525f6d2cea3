//! Log lines go to standard error from a thread of their own. A write to a full pipe would
//! otherwise stop the runtime, and the sequencer with it.

use std::{
    io::{self, Write},
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    time::{Duration, Instant},
};

/// Beyond this, lines are dropped and counted.
const QUEUE_BYTES: usize = 1 << 20;

static QUEUED_BYTES: AtomicUsize = AtomicUsize::new(0);
static DROPPED: AtomicUsize = AtomicUsize::new(0);
static QUEUE: LazyLock<mpsc::Sender<Vec<u8>>> = LazyLock::new(|| {
    let (queue, lines) = mpsc::channel::<Vec<u8>>();
    std::thread::spawn(move || {
        for line in lines {
            let _ = io::stderr().write_all(&line);
            QUEUED_BYTES.fetch_sub(line.len(), SeqCst);
            if let dropped @ 1.. = DROPPED.swap(0, SeqCst) {
                tracing::warn!(
                    dropped,
                    "standard error was not being read; lines were lost"
                );
            }
        }
    });
    queue
});

/// Takes one whole line in each write, as the subscriber gives them.
#[derive(Default)]
pub struct Log;

impl Log {
    /// Gives what is queued a moment to be written, before the process ends.
    pub fn drain() {
        let give_up = Instant::now() + Duration::from_secs(2);
        while QUEUED_BYTES.load(SeqCst) > 0 && Instant::now() < give_up {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if QUEUED_BYTES.load(SeqCst) < QUEUE_BYTES {
            QUEUED_BYTES.fetch_add(line.len(), SeqCst);
            let _ = QUEUE.send(line.to_vec());
        } else {
            DROPPED.fetch_add(1, SeqCst);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
