//! A PostgreSQL in a temporary folder. It listens only on a socket in that private folder.

use std::{
    fs::{self, File, Permissions},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    process::{Child, ExitStatus, Stdio},
    time::Duration,
};

use nix::{
    sys::signal::{Signal, killpg},
    unistd::{Pid, chown},
};
use tempfile::TempDir;

use super::{failed, programs::Programs};
use crate::{
    error::{Error, Fault, Result},
    pg::{Connection, Target},
};

const POLL: Duration = Duration::from_millis(20);

pub struct Server {
    process: Option<Child>,
    folder: TempDir,
    log: File,
    programs: Programs,
}

impl Server {
    pub async fn start(programs: Programs) -> Result<(Self, Connection)> {
        let mut server = Self::prepare(programs)?;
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

    fn prepare(programs: Programs) -> Result<Self> {
        // Not TMPDIR, which can be too long for a socket's path or closed to the server's user.
        let folder = tempfile::Builder::new()
            .prefix("pg-tide-demo-")
            .permissions(Permissions::from_mode(0o700))
            .tempdir_in("/tmp")
            .map_err(|error| failed("make a folder in /tmp", error))?;
        let log = File::create(folder.path().join("log"));
        let log = log.map_err(|error| failed("make the server's log", error))?;
        if let Some(user) = &programs.user {
            chown(folder.path(), Some(user.uid), Some(user.gid))
                .map_err(|error| failed("give the server its folder", error))?;
        }
        Ok(Self {
            process: None,
            folder,
            log,
            programs,
        })
    }

    pub fn url(&self) -> String {
        format!(
            "host={} user=postgres dbname=postgres",
            self.folder.path().display()
        )
    }

    pub fn psql_command(&self) -> String {
        let psql = self.programs.folder.join("psql");
        let psql = if psql.exists() { psql } else { "psql".into() };
        format!("{} '{} port=5432'", psql.display(), self.url())
    }

    fn spawn(&mut self, program: &str, args: &[&str]) -> Result<()> {
        let cannot_run = |error| failed(&format!("run {program}"), error);
        let mut command = self.programs.command(program);
        command
            .args(args)
            .env("PGDATA", self.folder.path().join("data"))
            .current_dir(&self.folder)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(self.log.try_clone().map_err(cannot_run)?)
            // Out of Ctrl-C's reach, so that we choose the order of stopping.
            .process_group(0);
        self.process = Some(command.spawn().map_err(cannot_run)?);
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
