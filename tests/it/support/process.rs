//! A child process whose output is kept, and which never outlives its test.

use std::{
    io::{BufRead, BufReader, Read},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, kill, killpg},
    unistd::Pid,
};
use parking_lot::Mutex;
use tokio::{net::TcpStream, process::ChildStdin};

use super::{eventually, reaper};

pub struct Process {
    name: String,
    child: Mutex<Child>,
    pid: Pid,
    last_signal: Signal,
    stdout: Capture,
    stderr: Capture,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        Self::spawn_with(command, Signal::SIGKILL)
    }

    /// `last_signal` must end the process at once; it is sent on drop.
    pub fn spawn_with(command: &mut Command, last_signal: Signal) -> Self {
        let name = Path::new(command.get_program()).file_name().unwrap();
        let name = name.to_string_lossy().into_owned();
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .process_group(0)
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {name}: {error}"));
        reaper::report(child.id(), &last_signal.as_str()["SIG".len()..]);
        Self {
            name,
            pid: Pid::from_raw(child.id() as i32),
            last_signal,
            stdout: Capture::start(child.stdout.take().unwrap()),
            stderr: Capture::start(child.stderr.take().unwrap()),
            child: Mutex::new(child),
        }
    }

    pub fn id(&self) -> u32 {
        self.pid.as_raw() as u32
    }

    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    /// Standard output, then standard error.
    pub fn log(&self) -> String {
        self.stdout() + &self.stderr()
    }

    /// The complete lines on standard output so far.
    pub fn output(&self) -> Vec<String> {
        let lines = self.stdout.0.lock();
        let complete = lines.iter().filter_map(|line| line.strip_suffix('\n'));
        complete.map(String::from).collect()
    }

    /// Waits for at least `count` complete lines on standard output, and returns all there are.
    pub async fn lines(&self, count: usize) -> Vec<String> {
        self.wait_for(&format!("{count} lines"), || async {
            let enough = self.stdout.0.lock().len() >= count;
            let lines = enough.then(|| self.output());
            lines.filter(|lines| lines.len() >= count)
        })
        .await
    }

    pub async fn wait_log(&self, text: &str) {
        self.wait_for(&format!("{text:?} in the log"), || async {
            (self.stderr.contains(text) || self.stdout.contains(text)).then_some(())
        })
        .await
    }

    pub async fn wait_for_port(&self, port: u16) {
        self.wait_for(&format!("port {port}"), || async {
            TcpStream::connect(("127.0.0.1", port)).await.ok().map(drop)
        })
        .await
    }

    /// Like `eventually`, but fails as soon as the process has ended.
    pub async fn wait_for<T, F>(&self, what: &str, probe: impl Fn() -> F) -> T
    where
        F: Future<Output = Option<T>>,
    {
        let what = format!("{what} from {}", self.name);
        eventually(&what, || async {
            let ended = self.finished();
            let found = probe().await;
            if let (None, Some(status)) = (&found, ended) {
                panic!("waited for {what}, but it ended with {status}");
            }
            found
        })
        .await
    }

    /// Can be taken once. Dropping it closes the process's input.
    pub fn stdin(&self) -> ChildStdin {
        let stdin = self.child.lock().stdin.take().expect("stdin is taken once");
        ChildStdin::from_std(stdin).unwrap()
    }

    pub fn is_running(&self) -> bool {
        self.child.lock().try_wait().unwrap().is_none()
    }

    pub fn signal(&self, signal: Signal) {
        if self.is_running() {
            kill(self.pid, signal).unwrap();
        }
    }

    pub fn freeze(&self) {
        self.signal(Signal::SIGSTOP);
    }

    pub fn thaw(&self) {
        self.signal(Signal::SIGCONT);
    }

    /// `kill -9`, of its children too.
    pub async fn kill(&self) {
        self.signal_group(Signal::SIGKILL);
        self.exited().await;
    }

    pub async fn terminate(&self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.exited().await
    }

    /// Waits for the process to end and for the last of its output.
    pub async fn exited(&self) -> ExitStatus {
        let what = format!("{} to exit", self.name);
        eventually(&what, || async { self.finished() }).await
    }

    /// The most memory that it has held, in bytes.
    pub fn peak_memory(&self) -> u64 {
        self.memory("VmHWM:")
    }

    /// The memory that it holds now, without mapped files, in bytes.
    pub fn anon_memory(&self) -> u64 {
        self.memory("RssAnon:")
    }

    fn memory(&self, field: &str) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field));
        let kibibytes = line.expect("the process is running").trim_end_matches("kB");
        kibibytes.trim().parse::<u64>().unwrap() * 1024
    }

    fn finished(&self) -> Option<ExitStatus> {
        let status = self.child.lock().try_wait().unwrap();
        status.filter(|_| self.stdout.is_done() && self.stderr.is_done())
    }

    fn signal_group(&self, signal: Signal) {
        // Once everything in the group has gone, its id may be someone else's.
        if self.finished().is_none() {
            killpg(self.pid, signal).ok();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.signal_group(self.last_signal);
        self.signal_group(Signal::SIGCONT);
        let start = Instant::now();
        while self.is_running() && start.elapsed() < Duration::from_secs(1) {
            thread::sleep(Duration::from_millis(2));
        }
        // PostgreSQL waits for a half-made connection, which only this thread could close. The
        // reaper sees to a process that is still there.
        if !self.is_running() {
            reaper::report(self.id(), "gone");
        }
        if thread::panicking() {
            for (stream, capture, count) in
                [("stdout", &self.stdout, 10), ("stderr", &self.stderr, 80)]
            {
                let (name, pid, tail) = (&self.name, self.pid, capture.tail(count));
                eprintln!("---- the end of {name}'s {stream} (pid {pid}) ----\n{tail}");
            }
        }
    }
}

/// Lines with their newlines; only the last can lack one.
struct Capture(Arc<Mutex<Vec<String>>>);

impl Capture {
    fn start(pipe: impl Read + Send + 'static) -> Self {
        let lines = Arc::new(Mutex::new(Vec::new()));
        let capture = Self(lines.clone());
        thread::spawn(move || {
            let mut pipe = BufReader::with_capacity(1 << 16, pipe);
            let mut line = Vec::new();
            while pipe.read_until(b'\n', &mut line).is_ok_and(|read| read > 0) {
                lines.lock().push(String::from_utf8_lossy(&line).into());
                line.clear();
            }
        });
        capture
    }

    fn is_done(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }

    fn text(&self) -> String {
        self.0.lock().concat()
    }

    fn contains(&self, text: &str) -> bool {
        self.0.lock().iter().any(|line| line.contains(text))
    }

    fn tail(&self, count: usize) -> String {
        let lines = self.0.lock();
        let last = lines[lines.len().saturating_sub(count)..].iter();
        last.map(|line| format!("{:.600}\n", line.trim_end()))
            .collect()
    }
}
