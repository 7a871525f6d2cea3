//! A PostgreSQL in a temporary folder. It listens only on a socket in that private folder.

use std::{
    env,
    fs::{self, File, Permissions},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    time::Duration,
};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::{Pid, Uid, User, chown},
};
use tempfile::TempDir;

use super::failed;
use crate::{
    error::{Error, Fault, Result},
    pg::{Connection, Target},
};

const POLL: Duration = Duration::from_millis(20);

pub struct Server {
    process: Option<Child>,
    folder: TempDir,
    log: File,
    bin: PathBuf,
    /// PostgreSQL refuses to run as root.
    user: Option<User>,
}

/// The folder that holds `initdb` and `postgres`.
pub fn find_programs(given: Option<PathBuf>) -> Result<PathBuf> {
    let has_server = |bin: &PathBuf| {
        ["initdb", "postgres"]
            .iter()
            .all(|name| bin.join(name).is_file())
    };
    let (candidates, place) = match given {
        Some(bin) => (vec![bin.clone()], format!("in {bin:?}")),
        None => (usual_folders(), "on this machine".into()),
    };
    let found = candidates.into_iter().find(has_server);
    found.and_then(|bin| std::path::absolute(bin).ok()).ok_or_else(|| {
        Error::config(
            format!("found no PostgreSQL server programs {place}"),
            "install PostgreSQL 14 or later (apt install postgresql, brew install postgresql@17), \
             name the folder of its initdb with --postgres-bin, or run `make demo` in a checkout",
        )
    })
}

fn usual_folders() -> Vec<PathBuf> {
    let mut folders: Vec<_> = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    if let Ok(output) = Command::new("pg_config").arg("--bindir").output() {
        folders.push(String::from_utf8_lossy(&output.stdout).trim().into());
    }
    for version in (14..30).rev() {
        for prefix in [
            "/usr/lib/postgresql/",
            "/usr/pgsql-",
            "/opt/homebrew/opt/postgresql@",
            "/usr/local/opt/postgresql@",
        ] {
            folders.push(format!("{prefix}{version}/bin").into());
        }
    }
    folders
}

impl Server {
    pub async fn start(bin: &Path) -> Result<(Self, Connection)> {
        let mut server = Self::prepare(bin)?;
        let options = [
            "--username=postgres",
            "--auth=trust",
            "--encoding=UTF8",
            "--no-locale",
            "--no-sync",
        ];
        server.spawn("initdb", &options)?;
        loop {
            match server.status() {
                None => tokio::time::sleep(POLL).await,
                Some(status) if status.success() => break,
                Some(_) => return Err(server.failure("initdb")),
            }
        }

        let folder = server.folder.path().display().to_string();
        server.spawn(
            "postgres",
            &["-k", &folder, "--listen_addresses=", "--wal_level=logical"],
        )?;
        let target = Target::resolve_in(Some(&server.url()), None, |_| None)?;
        while server.status().is_none() {
            match target.connect("demo").await {
                Ok(connection) => return Ok((server, connection)),
                Err(error) if error.fault() == Fault::Config => return Err(error),
                Err(_) => tokio::time::sleep(POLL).await,
            }
        }
        Err(server.failure("postgres"))
    }

    fn prepare(bin: &Path) -> Result<Self> {
        // Not TMPDIR, which can be too long for a socket's path or closed to the server's user.
        let folder = tempfile::Builder::new()
            .prefix("pg-tide-demo-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in("/tmp")
            .map_err(|error| failed("make a folder in /tmp", error))?;
        let log = File::create(folder.path().join("log"));
        let log = log.map_err(|error| failed("make the server's log", error))?;
        let mut user = None;
        if Uid::effective().is_root() {
            let nobody = User::from_name("nobody").ok().flatten().ok_or_else(|| {
                Error::config(
                    "PostgreSQL will not run as root, and there is no user \"nobody\"",
                    "run the demo as another user",
                )
            })?;
            chown(folder.path(), Some(nobody.uid), Some(nobody.gid))
                .map_err(|error| failed("give the server its folder", error))?;
            user = Some(nobody);
        }
        Ok(Self {
            process: None,
            folder,
            log,
            bin: bin.into(),
            user,
        })
    }

    pub fn url(&self) -> String {
        format!(
            "host={} user=postgres dbname=postgres",
            self.folder.path().display()
        )
    }

    pub fn psql_command(&self) -> String {
        let psql = self.bin.join("psql");
        let psql = if psql.exists() { psql } else { "psql".into() };
        format!("{} '{} port=5432'", psql.display(), self.url())
    }

    fn spawn(&mut self, program: &str, args: &[&str]) -> Result<()> {
        let cannot_run = |error| failed(&format!("run {program}"), error);
        let mut command = Command::new(self.bin.join(program));
        command
            .args(args)
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .env("PGDATA", self.folder.path().join("data"))
            .current_dir(&self.folder)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(self.log.try_clone().map_err(cannot_run)?)
            // Out of Ctrl-C's reach, so that we choose the order of stopping.
            .process_group(0);
        if let Some(user) = &self.user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        self.process = Some(command.spawn().map_err(|error| {
            cannot_run(error).with_fix("use a PostgreSQL that every user may read and run")
        })?);
        Ok(())
    }

    fn status(&mut self) -> Option<ExitStatus> {
        self.process.as_mut()?.try_wait().ok()?
    }

    fn failure(&self, program: &str) -> Error {
        let log = fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
        failed(&format!("run {program}"), log.trim())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if self.status().is_none()
            && let Some(process) = &mut self.process
        {
            // An immediate shutdown, which unlike SIGKILL frees the shared memory.
            killpg(Pid::from_raw(process.id() as i32), Signal::SIGQUIT).ok();
            process.wait().ok();
        }
    }
}
