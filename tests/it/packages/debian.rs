//! Installs the package on this machine, and purges it. systemd is not asked to start anything.

use std::{
    fs,
    os::unix::{fs::MetadataExt, process::CommandExt},
    path::Path,
    process::Command,
};

use nix::unistd::{Group, User, chown};

use super::{Home, succeed, the_readmes_event_reaches_nats};
use crate::support::{Database, scratch};

const URL: &str = "/etc/pg-tide/postgres-url";
const CONFIG: &str = "/etc/pg-tide/pg-tide.toml";
const UNIT: &str = "/lib/systemd/system/pg-tide.service";

fn as_root(program: &str) -> Command {
    let mut command = Command::new(program);
    command
        .current_dir("/")
        .env_clear()
        .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
    command
}

/// Purges the package, however the test ends.
struct Installed;

impl Drop for Installed {
    fn drop(&mut self) {
        as_root("dpkg").args(["--purge", "pg-tide"]).output().ok();
    }
}

fn traces() -> Vec<&'static str> {
    let files = ["/etc/pg-tide", "/usr/bin/pg-tide", UNIT].into_iter();
    let user = User::from_name("pg-tide").unwrap().map(|_| "the user");
    let group = Group::from_name("pg-tide").unwrap().map(|_| "the group");
    let files = files.filter(|path| Path::new(path).exists());
    files.chain(user).chain(group).collect()
}

/// The unit's own command, as its user, with the copy of the URL that systemd would hand it.
fn service(credentials: &Path) -> Command {
    let unit = fs::read_to_string(UNIT).unwrap();
    let setting = |name| {
        unit.lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap()
    };
    let user = User::from_name(setting("User=")).unwrap().unwrap();
    let (name, source) = setting("LoadCredential=").split_once(':').unwrap();
    fs::copy(source, credentials.join(name)).unwrap();
    chown(&credentials.join(name), Some(user.uid), None).unwrap();

    let line =
        setting("ExecStart=").replace("${CREDENTIALS_DIRECTORY}", credentials.to_str().unwrap());
    let mut words = line.split(' ');
    let mut command = as_root(words.next().unwrap());
    command.args(words).env("PATH", "/nonexistent");
    command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
    command
}

#[tokio::test]
#[ignore = "needs the packages, and root: make test-dist"]
async fn the_package_delivers_the_readmes_event_and_is_purged_whole() {
    let found = traces();
    assert!(
        found.is_empty(),
        "this would purge the machine's own pg-tide: {found:?}"
    );
    let (home, db, credentials) = (Home::new(), Database::empty().await, scratch());
    let mut install = as_root("dpkg");
    install.arg("--install").arg(home.package(".deb"));

    let installed = Installed;
    let said = succeed(&mut install).await;
    assert!(said.contains("systemctl enable --now pg-tide"), "{said}");
    assert_eq!(fs::metadata(URL).unwrap().mode() & 0o777, 0o600);
    let files = succeed(as_root("dpkg").args(["--listfiles", "pg-tide"])).await;
    for file in [
        "man1/pg-tide.1.gz",
        "completions/pg-tide",
        "/_pg-tide",
        "pg-tide.fish",
    ] {
        assert!(files.contains(file), "{file} is not in {files}");
    }

    // An upgrade keeps what the administrator wrote.
    let config = fs::read_to_string(CONFIG).unwrap() + "secrets_dir = \"secrets\"\n";
    fs::write(CONFIG, &config).unwrap();
    fs::write(URL, db.url()).unwrap();
    let said = succeed(&mut install).await;
    assert!(said.contains("systemctl restart pg-tide"), "{said}");
    assert_eq!(fs::read_to_string(CONFIG).unwrap(), config);

    succeed(as_root("pg-tide").args(["init", "--postgres-url-file", URL])).await;
    the_readmes_event_reaches_nats(&db, service(credentials.path())).await;

    drop(installed);
    assert_eq!(traces(), [""; 0]);
}
