//! What `make dist` builds, installed as a user would install it. `make test-dist` runs these.

mod debian;
mod tarball;
mod wheel;

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use futures_util::StreamExt;
use tempfile::TempDir;

use crate::{
    backends::servers::Nats,
    support::{Database, Output, Process, as_server, free_port, give_to_server, scratch},
};

/// The home of a user who is not root, outside the checkout, with a copy of dist/ in it.
struct Home(TempDir);

impl Home {
    fn new() -> Self {
        let home = Self(scratch());
        let dist = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/dist"));
        for file in dist.expect("dist/ is missing: run `make dist`").flatten() {
            fs::copy(file.path(), home.path().join(file.file_name())).unwrap();
        }
        give_to_server(home.path());
        home
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn package(&self, suffix: &str) -> PathBuf {
        let files = fs::read_dir(self.path()).unwrap().flatten();
        let mut paths = files.map(|file| file.path());
        let found = paths.find(|path| path.to_string_lossy().ends_with(suffix));
        found.unwrap_or_else(|| panic!("dist/ has no {suffix}"))
    }

    fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = as_server(program);
        command.current_dir(self.path()).env("HOME", self.path());
        command
    }

    /// The installed binary, with no Rust or any other program on its PATH.
    fn pg_tide(&self, prefix: &str) -> Command {
        let mut command = self.command("pg-tide");
        command.env("PATH", self.path().join(prefix).join("bin"));
        command
    }
}

async fn succeed(command: &mut Command) -> String {
    let output = Output::of(command).await;
    assert!(output.status.success(), "{command:?}: {output:?}");
    output.stdout
}

/// Runs `init` and `stream` as the README does.
async fn the_readme_works(pg_tide: impl Fn() -> Command) {
    let db = Database::empty().await;
    succeed(pg_tide().arg("init").env("DATABASE_URL", db.url())).await;
    let mut stream = pg_tide();
    stream.arg("stream").env("DATABASE_URL", db.url());
    the_readmes_event_reaches_nats(&db, stream).await;
}

async fn the_readmes_event_reaches_nats(db: &Database, mut stream: Command) {
    let server = Nats::server("").await;
    let address = format!("127.0.0.1:{}", server.port);
    let jetstream = async_nats::jetstream::new(async_nats::connect(&address).await.unwrap());
    let relay =
        Process::spawn(stream.args(["--metrics-addr", &format!("127.0.0.1:{}", free_port())]));

    let readme = include_str!("../../../README.md");
    let mut blocks = readme
        .split("```")
        .filter_map(|block| block.strip_prefix("sql\n"));
    let sql = blocks.find(|sql| sql.contains("127.0.0.1:4222"));
    let sql = sql.expect("the README has SQL that publishes to NATS");
    db.sql(&sql.replace("127.0.0.1:4222", &address)).await;

    let stored = || async {
        let name = jetstream.stream_names().next().await?.ok()?;
        jetstream
            .get_stream(name)
            .await
            .ok()?
            .get_raw_message(1)
            .await
            .ok()
    };
    let message = relay.wait_for("the event in JetStream", stored).await;
    let published: String = db
        .value("select payload::text from tide.tide_outbox_messages")
        .await;
    assert_eq!(message.payload, published);
    assert!(relay.terminate().await.success());
}
