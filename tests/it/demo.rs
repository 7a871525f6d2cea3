use std::{
    fs::{self, Permissions},
    os::unix::fs::{PermissionsExt, symlink},
    path::Path,
    process::Command,
};

use nix::sys::signal::Signal;

use crate::support::{Output, Process, pg_tide, postgres_tool, scratch};

fn start_demo() -> Process {
    let postgres = postgres_tool("postgres");
    let mut demo = pg_tide();
    demo.args(["demo", "--postgres-bin"])
        .arg(postgres.parent().unwrap());
    Process::spawn_with(&mut demo, Signal::SIGTERM)
}

fn between<'a>(text: &'a str, before: &str, after: &str) -> &'a str {
    text.split_once(before)
        .unwrap()
        .1
        .split_once(after)
        .unwrap()
        .0
}

#[tokio::test]
async fn the_demo_shows_committed_orders_and_cleans_up_on_a_signal() {
    for signal in [Signal::SIGINT, Signal::SIGTERM] {
        let demo = start_demo();
        demo.wait_log("Ctrl-C").await;
        let shown = demo.stdout();
        let psql = shown.lines().find(|line| line.contains("psql")).unwrap();
        let path = format!(
            "{}:/usr/bin:/bin",
            postgres_tool("psql").parent().unwrap().display()
        );
        let published = Output::of(
            Command::new("sh")
                .args(["-c", psql])
                .env_clear()
                .env("PATH", path),
        )
        .await;
        assert!(published.status.success(), "{published:?}");
        demo.wait_log(r#"{"hello": "world"}"#).await;

        let arrived = |line: &String| {
            let (latency, payload) = line.strip_prefix("    arrived in ")?.split_once(" ms  ")?;
            assert!(latency.parse::<f64>().unwrap() > 0.0);
            Some(serde_json::from_str::<serde_json::Value>(payload).unwrap()["id"].as_i64())
        };
        let orders: Vec<_> = demo.output().iter().filter_map(arrived).collect();
        assert_eq!(orders, [Some(1), Some(2), Some(4), Some(5), None]);

        let folder = Path::new(between(psql, "host=", " "));
        let lock = fs::read_to_string(folder.join("data/postmaster.pid")).unwrap();
        let server = Path::new("/proc").join(lock.lines().next().unwrap());
        demo.signal(signal);
        assert!(demo.exited().await.success());
        assert_eq!(demo.stderr(), "");
        assert!(!folder.exists() && !server.exists());
    }
}

#[tokio::test]
async fn the_demo_says_how_to_get_postgresql() {
    let output = Output::of(pg_tide().args(["demo", "--postgres-bin", "/nonexistent"])).await;
    assert!(!output.status.success());
    assert!(
        output.stderr.contains("install PostgreSQL"),
        "{}",
        output.stderr
    );
}

#[tokio::test]
async fn the_demo_passes_over_a_postgresql_that_is_too_old() {
    let (old, new) = (scratch(), scratch());
    for name in ["initdb", "postgres"] {
        symlink(postgres_tool(name), new.path().join(name)).unwrap();
        let script = old.path().join(name);
        fs::write(&script, "#!/bin/sh\necho 'postgres (PostgreSQL) 13.4'").unwrap();
        fs::set_permissions(script, Permissions::from_mode(0o755)).unwrap();
    }

    let refused = Output::of(pg_tide().args(["demo", "--postgres-bin"]).arg(old.path())).await;
    assert!(refused.stderr.contains("version 13"), "{refused:?}");

    let path = std::env::join_paths([old.path(), new.path()]).unwrap();
    let demo = Process::spawn_with(pg_tide().arg("demo").env("PATH", path), Signal::SIGTERM);
    demo.wait_log("arrived in").await;
}
