//! Cleans up after the test binary, even one that is killed.

use std::{
    fs::Permissions,
    io::Write,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::LazyLock,
};

use tempfile::TempDir;

struct Reaper {
    child: Child,
    root: PathBuf,
}

static REAPER: LazyLock<Reaper> = LazyLock::new(|| {
    // Not TMPDIR: the path must be short enough for a socket, and open to PostgreSQL's user.
    let root = open_folder(Path::new("/tmp"), "pg-tide-test-").keep();
    let child = Command::new("bash")
        .args(["-c", include_str!("reaper.sh"), "reaper"])
        .arg(&root)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .process_group(0)
        .spawn()
        .expect("bash starts");
    Reaper { child, root }
});

/// A temporary folder that a server running as another user can read.
pub fn scratch() -> TempDir {
    open_folder(&REAPER.root, "")
}

pub fn open_folder(parent: &Path, prefix: &str) -> TempDir {
    let folder = TempDir::with_prefix_in(prefix, parent).unwrap();
    std::fs::set_permissions(&folder, Permissions::from_mode(0o755)).unwrap();
    folder
}

/// `fate` is the signal that stops this process group, or "gone".
pub fn report(pid: u32, fate: &str) {
    let mut pipe = REAPER.child.stdin.as_ref().unwrap();
    pipe.write_all(format!("{pid} {fate}\n").as_bytes())
        .unwrap();
}
