//! The TOML file.

use std::path::Path;

use super::*;
use crate::support::{pg_tide, scratch};

async fn with_config(path: &Path, args: &[&str], variables: &[(&str, &str)]) -> Output {
    let mut command = pg_tide();
    command.args(args).arg("--config").arg(path);
    Output::of(command.envs(variables.iter().copied())).await
}

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let (db, other, folder) = (Database::new().await, Database::empty().await, scratch());
    let path = folder.path().join("pg-tide.toml");
    std::fs::write(folder.path().join("url"), db.url()).unwrap();
    std::fs::write(&path, "postgres_url_file = 'url'\noutput = 'json'\n").unwrap();

    assert_eq!(with_config(&path, &["dlq"], &[]).await.stdout, "[]\n");
    let as_text = [("PG_TIDE_OUTPUT", "text")];
    assert_has(
        &with_config(&path, &["dlq"], &as_text).await.stdout,
        "No unresolved",
    );
    let flagged = with_config(&path, &["--output", "json", "dlq"], &as_text).await;
    assert_eq!(flagged.stdout, "[]\n");
    let elsewhere = with_config(&path, &["dlq", "--postgres-url", &other.url()], &[]).await;
    assert_has(&elsewhere.stderr, "not installed");
    let by_variable = Output::of(pg_tide().arg("dlq").env("PG_TIDE_CONFIG", &path)).await;
    assert_eq!(by_variable.stdout, "[]\n");
}

#[tokio::test]
async fn the_file_reads_the_same_however_it_was_saved() {
    let (db, folder) = (Database::new().await, scratch());
    let path = folder.path().join("pg-tide.toml");
    let example = include_str!("../../../deploy/pg-tide.toml");
    let plain = format!(
        "output = 'JSON'\n{example}allow-link-local = false\npostgres_url = '{}'\n",
        db.url()
    );
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [plain.into_bytes(), windows.into_bytes(), utf16] {
        std::fs::write(&path, bytes).unwrap();
        let output = with_config(&path, &["dlq"], &[]).await;
        assert_eq!(output.stdout, "[]\n", "{}", output.stderr);
    }
}

#[tokio::test]
async fn a_mistake_is_reported_with_its_line_and_without_its_secret() {
    let folder = scratch();
    let path = folder.path().join("pg-tide.toml");
    for (line, advice) in [
        (
            "metrics_adr = '127.0.0.1:1'",
            "did you mean \"metrics_addr\"?",
        ),
        ("metrics_addr = 9090", "invalid socket address"),
        ("log_format = 'xml'", "use one of: text, json"),
        ("log_level = 'loud'", "not a log level"),
        ("drain_timeout = -1", "drain_timeout is not valid"),
        ("postgres_url = ['hunter2']", "text in quotes"),
        ("postgres_url = postgres://app:hunter2@127.0.0.1", "quotes"),
        ("[[pipeline]]", "tide.relay_set_outbox"),
        ("relay-group-id = 'b'", "set twice"),
    ] {
        std::fs::write(
            &path,
            format!("\u{feff}# é\r\nrelay_group_id = 'a'\r\n{line}\r\n"),
        )
        .unwrap();
        let output = with_config(&path, &["completions", "bash"], &[]).await;
        assert_eq!(output.status.code(), Some(1), "{line}");
        assert_has(&output.stderr, "pg-tide.toml, line 3: ");
        assert_has(&output.stderr, advice);
        assert!(!output.stderr.contains("hunter2"), "{}", output.stderr);
    }
}
