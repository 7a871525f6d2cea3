//! The process's standard output, shared by all pipelines. One thread writes to it, so that lines
//! never interleave and a reader that stops blocks nothing else.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    os::{
        fd::AsFd,
        unix::fs::{FileExt, FileTypeExt, OpenOptionsExt},
    },
    path::Path,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::Duration,
};

use nix::libc::{O_NONBLOCK, PIPE_BUF};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::error::{Error, Result};

/// A pipeline that restarts while the reader is stopped leaves its batches in the queue, so the
/// drivers' windows do not bound it.
const QUEUE_BYTES: usize = 16 << 20;
const STANDARD_OUTPUT: &str = "/proc/self/fd/1";

pub struct Output {
    jobs: mpsc::Sender<Job>,
    room: Arc<Semaphore>,
    /// The same pipe, opened so that a write never waits.
    shortcut: Option<File>,
    /// The output ends in the middle of a line.
    is_torn: Arc<AtomicBool>,
}

struct Job {
    lines: Vec<u8>,
    failed: Arc<AtomicBool>,
    done: oneshot::Sender<Result<()>>,
    room: OwnedSemaphorePermit,
}

pub fn standard() -> &'static Output {
    static OUTPUT: LazyLock<Output> = LazyLock::new(|| {
        // Not `io::stdout()`, whose line buffer splits writes.
        let file = io::stdout().as_fd().try_clone_to_owned().map(File::from);
        let output = Output::start(file, reopen_pipe());
        output
            .is_torn
            .store(ends_in_a_fragment(STANDARD_OUTPUT), Relaxed);
        output
    });
    &OUTPUT
}

/// Making our own descriptor non-blocking would do the same to every process that shares it.
/// Linux can open the pipe anew.
fn reopen_pipe() -> Option<File> {
    let is_pipe = fs::metadata(STANDARD_OUTPUT).ok()?.file_type().is_fifo();
    let mut options = File::options();
    let options = options.write(true).custom_flags(O_NONBLOCK);
    is_pipe.then(|| options.open(STANDARD_OUTPUT).ok())?
}

/// A relay that was killed in the middle of a write leaves one. Only a file can be asked.
fn ends_in_a_fragment(path: impl AsRef<Path>) -> bool {
    let Some(metadata) = fs::metadata(&path).ok().filter(fs::Metadata::is_file) else {
        return false;
    };
    let (mut last, offset) = ([b'\n'], metadata.len().saturating_sub(1));
    let read = File::open(path).and_then(|file| file.read_at(&mut last, offset));
    read.is_ok() && last != [b'\n']
}

impl Output {
    fn start(mut file: io::Result<impl Write + Send + 'static>, shortcut: Option<File>) -> Self {
        let (jobs, queue) = mpsc::channel::<Job>();
        let is_torn = Arc::<AtomicBool>::default();
        let torn = is_torn.clone();
        thread::spawn(move || {
            for job in queue {
                if job.done.is_closed() || job.failed.load(Relaxed) {
                    job.failed.store(true, Relaxed);
                    continue;
                }
                let written = match &mut file {
                    Ok(file) => write_lines(file, &job.lines, &torn).map_err(|e| failed(&e)),
                    Err(error) => Err(failed(error)),
                };
                job.failed.store(written.is_err(), Relaxed);
                drop(job.room);
                let _ = job.done.send(written);
            }
        });
        Self {
            jobs,
            room: Arc::new(Semaphore::new(QUEUE_BYTES)),
            shortcut,
            is_torn,
        }
    }

    /// Queues the lines, once there is room. Lines that follow a failure with the same `failed`
    /// are dropped, and so is their answer.
    pub async fn write(
        &self,
        lines: Vec<u8>,
        failed: &Arc<AtomicBool>,
    ) -> oneshot::Receiver<Result<()>> {
        let (done, written) = oneshot::channel();
        if self.write_at_once(&lines, failed) {
            let _ = done.send(Ok(()));
            return written;
        }
        let bytes = lines.len().clamp(1, QUEUE_BYTES) as u32;
        if let Ok(room) = self.room.clone().acquire_many_owned(bytes).await {
            // If the thread has gone, `done` is dropped and nothing counts as delivered.
            let _ = self.jobs.send(Job {
                lines,
                failed: failed.clone(),
                done,
                room,
            });
        }
        written
    }

    /// Spares a live message the wait for the thread to wake. A pipe takes this much whole or not
    /// at all, and holding all of the queue's room keeps the thread idle meanwhile.
    fn write_at_once(&self, lines: &[u8], failed: &AtomicBool) -> bool {
        let Some(mut pipe) = self.shortcut.as_ref().filter(|_| lines.len() <= PIPE_BUF) else {
            return false;
        };
        let Ok(_idle) = self.room.try_acquire_many(QUEUE_BYTES as u32) else {
            return false;
        };
        !failed.load(Relaxed) && !self.is_torn.load(Relaxed) && pipe.write(lines).is_ok()
    }
}

/// Ends the fragment that a failed write left, or the line that is sent again would be lost in it.
fn write_lines(file: &mut impl Write, lines: &[u8], is_torn: &AtomicBool) -> io::Result<()> {
    let repair = if is_torn.load(Relaxed) { "\n" } else { "" };
    for mut rest in [repair.as_bytes(), lines] {
        while !rest.is_empty() {
            match file.write(rest) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => {
                    is_torn.store(rest[count - 1] != b'\n', Relaxed);
                    rest = &rest[count..];
                }
                Err(error) => match error.kind() {
                    ErrorKind::Interrupted => {}
                    // Whoever started us made the descriptor non-blocking.
                    ErrorKind::WouldBlock => thread::sleep(Duration::from_millis(1)),
                    _ => return Err(error),
                },
            }
        }
    }
    Ok(())
}

fn failed(error: &io::Error) -> Error {
    Error::outage(format!("cannot write to standard output: {error}"))
        .with_fix("check the program or the disk that the relay's output goes to")
}

#[cfg(test)]
mod tests {
    use std::{io::Read, os::fd::OwnedFd};

    use futures_util::FutureExt;

    use super::*;

    /// Answers each write as scripted, and then takes everything.
    struct Disk {
        script: Vec<io::Result<usize>>,
        written: Vec<u8>,
    }

    impl Write for Disk {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            let count = self.script.pop().unwrap_or(Ok(bytes.len()))?;
            self.written.extend(&bytes[..count]);
            Ok(count)
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    fn two_attempts(first: usize, then: ErrorKind) -> (bool, String) {
        let (script, written) = (vec![Err(then.into()), Ok(first)], Vec::new());
        let (mut disk, is_torn) = (Disk { script, written }, AtomicBool::new(false));
        let succeeded = write_lines(&mut disk, b"[1]\n[2]\n", &is_torn).is_ok();
        write_lines(&mut disk, b"[1]\n[2]\n", &is_torn).unwrap();
        (succeeded, String::from_utf8(disk.written).unwrap())
    }

    #[test]
    fn lines_sent_again_after_a_full_disk_are_not_joined_to_the_fragment() {
        let torn = two_attempts(6, ErrorKind::StorageFull);
        assert_eq!(torn, (false, "[1]\n[2\n[1]\n[2]\n".into()));
        let between_lines = two_attempts(4, ErrorKind::StorageFull);
        assert_eq!(between_lines, (false, "[1]\n[1]\n[2]\n".into()));
    }

    #[test]
    fn a_fragment_that_an_earlier_relay_left_in_a_file_is_noticed() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for (text, is_torn) in [("", false), ("[1]\n", false), ("[1]\n[2", true)] {
            fs::write(&file, text).unwrap();
            assert_eq!(ends_in_a_fragment(&file), is_torn, "{text:?}");
        }
    }

    #[test]
    fn a_non_blocking_output_is_waited_for() {
        let waited = two_attempts(6, ErrorKind::WouldBlock);
        assert_eq!(waited, (true, "[1]\n[2]\n[1]\n[2]\n".into()));
    }

    #[tokio::test]
    async fn a_stopped_reader_makes_writers_wait_and_nothing_overtakes() {
        let (mut reader, writer) = io::pipe().unwrap();
        let shortcut = File::from(OwnedFd::from(writer.try_clone().unwrap()));
        let (output, failed) = (Output::start(Ok(writer), Some(shortcut)), Arc::default());
        let large = [&vec![b'a'; QUEUE_BYTES - 3][..], b"\n"].concat();
        let first = output.write(large.clone(), &failed).await;
        let second = output.write(b"b\n".to_vec(), &failed).await;
        let third = output.write(b"c\n".to_vec(), &failed).now_or_never();
        assert!(third.is_none(), "the queue is full");

        let mut read = vec![0; QUEUE_BYTES];
        reader.read_exact(&mut read).unwrap();
        assert!(read == [&large[..], b"b\n"].concat());
        assert!(first.await.unwrap().is_ok() && second.await.unwrap().is_ok());
    }
}
