//! Help, completions, colour and questions.

use std::process::Command;

use tokio::io::AsyncWriteExt;

use super::*;
use crate::support::{Process, pg_tide};

/// Runs the command on a pseudo-terminal.
fn on_terminal(db: &Database, variables: &str, command: &str) -> Process {
    let binary = env!("CARGO_BIN_EXE_pg-tide");
    let line = format!("{variables} '{binary}' {command}");
    let mut script = Command::new("script");
    script
        .env_clear()
        .env("TERM", "xterm")
        .env("PATH", "/usr/bin:/bin");
    script.env("PG_TIDE_POSTGRES_URL", db.url());
    Process::spawn(script.args(["--quiet", "--return", "--command", &line, "/dev/null"]))
}

#[tokio::test]
async fn colour_is_for_terminals_without_no_color() {
    let db = Database::new().await;
    let (coloured, plain) = (
        on_terminal(&db, "", "status"),
        on_terminal(&db, "NO_COLOR=1", "status"),
    );
    for (shown, has_colour) in [(coloured, true), (plain, false)] {
        assert!(shown.exited().await.success());
        assert_has(&shown.stdout(), "is missing");
        assert_eq!(
            shown.stdout().contains('\x1b'),
            has_colour,
            "{}",
            shown.stdout()
        );
    }
    let piped = run(&db, "doctor").await;
    assert_has(&piped.stdout, "FAIL");
    assert!(!(piped.stdout + &piped.stderr).contains('\x1b'));
}

#[tokio::test]
async fn a_destructive_command_goes_ahead_only_on_yes() {
    let db = Database::new().await;
    for (answer, is_kept) in [("\n", true), ("no\n", true), ("y\n", false)] {
        let asking = on_terminal(&db, "", "uninstall");
        asking.wait_log("drops schema tide").await;
        let mut keyboard = asking.stdin();
        keyboard.write_all(answer.as_bytes()).await.unwrap();
        assert_eq!(asking.exited().await.success(), !is_kept);
        assert_has(&asking.stdout(), "Go ahead? [y/N]");
        assert_eq!(
            db.value::<bool>("select to_regnamespace('tide') is not null")
                .await,
            is_kept
        );
    }
}

#[tokio::test]
async fn every_command_has_examples_and_completions() {
    let mut paths = vec![Vec::new()];
    let mut seen = 0;
    let completions = Output::of(pg_tide().args(["completions", "bash"]))
        .await
        .stdout;
    while let Some(path) = paths.pop() {
        let help = Output::of(pg_tide().args(&path).arg("--help")).await.stdout;
        assert_has(&help, "Examples:\n  ");
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        for line in listed.take_while(|line| !line.is_empty()) {
            let name = line[2..].split(' ').next().unwrap();
            if !["", "help"].contains(&name) {
                assert_has(&completions, &format!(",{name})"));
                paths.push([path.clone(), vec![name.to_owned()]].concat());
                seen += 1;
            }
        }
    }
    assert!(seen >= 21, "only {seen} commands");
}
