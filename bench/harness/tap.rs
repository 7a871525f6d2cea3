//! Reads a contender's standard output, and notes when each message first arrives.

use std::{
    fs::File,
    io::Read,
    path::PathBuf,
    process::Command,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use memchr::memmem::Finder;
use nix::{
    fcntl::{FcntlArg, fcntl},
    sys::stat::Mode,
    unistd::mkfifo,
};
use parking_lot::{Mutex, MutexGuard};
use tempfile::TempDir;

use crate::{
    support::scratch,
    workload::{MARKER, number_at},
};

const PIPE_BYTES: usize = 1 << 20;
/// Longer than the marker and any number.
const OVERLAP: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub enum Timing {
    /// Reads at once.
    Exact,
    /// Rests a millisecond after a small read, so that a contender who writes each message by
    /// itself does not also pay for waking the reader.
    Coarse,
}

#[derive(Default)]
pub struct Arrivals {
    by_number: Vec<Option<Instant>>,
    pub different: usize,
    /// With repeats.
    pub total: usize,
}

impl Arrivals {
    pub fn of(&self, n: usize) -> Option<Instant> {
        *self.by_number.get(n)?
    }

    /// Fails unless exactly the messages numbered below `count` have arrived.
    pub fn check(&self, count: usize) {
        assert_eq!((self.different, self.by_number.len()), (count, count));
    }

    fn note(&mut self, n: usize, now: Instant) {
        self.total += 1;
        if n >= self.by_number.len() {
            self.by_number.resize(n + 1, None);
        }
        if self.by_number[n].is_none() {
            self.by_number[n] = Some(now);
            self.different += 1;
        }
    }
}

pub struct Tap {
    arrivals: Arc<Mutex<Arrivals>>,
    pipe: PathBuf,
    _folder: TempDir,
}

impl Tap {
    pub fn open(timing: Timing) -> Self {
        let folder = scratch();
        let pipe = folder.path().join("output");
        mkfifo(&pipe, Mode::S_IRWXU).unwrap();
        let arrivals = Arc::<Mutex<Arrivals>>::default();
        let (path, shared) = (pipe.clone(), arrivals.clone());
        thread::spawn(move || read(File::open(path).unwrap(), &shared, timing));
        Self {
            arrivals,
            pipe,
            _folder: folder,
        }
    }

    /// The same command, writing to this tap.
    pub fn attach(&self, command: &Command) -> Command {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", r#"exec "$@" >"$0""#]).arg(&self.pipe);
        shell.arg(command.get_program()).args(command.get_args());
        let variables = command.get_envs();
        shell.env_clear();
        shell.envs(variables.filter_map(|(name, value)| Some((name, value?))));
        shell
    }

    pub fn arrivals(&self) -> MutexGuard<'_, Arrivals> {
        self.arrivals.lock()
    }
}

fn read(mut pipe: File, arrivals: &Mutex<Arrivals>, timing: Timing) {
    fcntl(&pipe, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES as i32)).unwrap();
    let finder = Finder::new(MARKER);
    let (mut buffer, mut kept) = (vec![0; PIPE_BYTES], 0);
    while let count @ 1.. = pipe.read(&mut buffer[kept..]).unwrap() {
        let (now, end) = (Instant::now(), kept + count);
        let mut arrivals = arrivals.lock();
        // A payload is longer than the overlap, so a whole one is never left for the next read.
        let limit = end.saturating_sub(OVERLAP);
        for start in finder
            .find_iter(&buffer[..end])
            .take_while(|&at| at < limit)
        {
            arrivals.note(number_at(&buffer[start..]), now);
        }
        drop(arrivals);
        buffer.copy_within(limit..end, 0);
        kept = end - limit;
        if timing == Timing::Coarse && count < PIPE_BYTES / 8 {
            thread::sleep(Duration::from_millis(1));
        }
    }
}
