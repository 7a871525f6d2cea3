use pg_tide::{
    error::Fault::Config,
    pg::{Connection, migrate},
};

use super::{assert_error, target};
use crate::support::{Database, Output, as_server, scratch};

async fn connect(db: &Database, role: &str) -> Connection {
    let target = target(&format!("{}?user={role}", db.url()));
    target.connect("test").await.unwrap()
}

#[tokio::test]
async fn racing_installers_apply_each_migration_once() {
    let db = Database::empty().await;
    let (one, two) = (connect(&db, "app").await, connect(&db, "app").await);
    assert_error(migrate::check(&one).await, Config, "not installed");
    let (first, second) = tokio::join!(migrate::install(&one), migrate::install(&two));

    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/sql/migrations")).unwrap();
    let name = |file: std::fs::DirEntry| file.file_name().to_str().unwrap().replace(".sql", "");
    let mut names: Vec<_> = files.flatten().map(name).collect();
    names.sort();
    assert_eq!([first.unwrap(), second.unwrap()].concat(), names);
    assert!(migrate::install(&one).await.unwrap().is_empty());
    migrate::check(&two).await.unwrap();
}

#[tokio::test]
async fn a_schema_that_is_not_ours_is_left_alone() {
    for object in [
        "table tide.tide_outbox_config (name text)",
        "table tide.migrations (id int)",
        "function tide.f() returns int return 1",
    ] {
        let db = Database::empty().await;
        db.sql(&format!("create schema tide; create {object}"))
            .await;
        let connection = connect(&db, "app").await;
        assert_error(
            migrate::install(&connection).await,
            Config,
            "did not install",
        );
        assert_error(migrate::check(&connection).await, Config, "did not install");
    }
}

#[tokio::test]
async fn an_empty_schema_is_filled_in_its_owners_name() {
    let db = Database::empty().await;
    db.sql("create schema tide").await;
    migrate::install(&connect(&db, "postgres").await)
        .await
        .unwrap();
    let owners = "select string_agg(distinct proowner::regrole::text, ' ') from pg_proc
        where pronamespace = 'tide'::regnamespace";
    assert_eq!(db.value::<String>(owners).await, "app");
}

#[tokio::test]
async fn an_older_or_newer_schema_is_named_with_its_fix() {
    let db = Database::new().await;
    let connection = connect(&db, "app").await;
    db.sql("update tide.migrations set version = 999999 where version = 1")
        .await;
    assert_error(migrate::check(&connection).await, Config, "upgrade pg-tide");
    assert_error(
        migrate::install(&connection).await,
        Config,
        "upgrade pg-tide",
    );

    db.sql("delete from tide.migrations where version = 999999")
        .await;
    assert_error(
        migrate::check(&connection).await,
        Config,
        "`pg-tide init` to upgrade",
    );
    // Its objects are still there, so applying it fails, which must leave the session usable.
    let error = migrate::install(&connection).await.unwrap_err();
    assert!(error.message().starts_with("migration 001_"), "{error}");
    assert_error(migrate::check(&connection).await, Config, "older");
}

#[tokio::test]
async fn only_the_owner_and_its_members_may_run_the_schema() {
    let db = Database::new().await;
    db.client_as("deputy").await;
    let deputy = connect(&db, "deputy").await;
    assert_error(
        migrate::check(&deputy).await,
        Config,
        "GRANT \"app\" TO \"deputy\"",
    );
    db.postgres.sql("grant app to deputy").await;
    migrate::check(&deputy).await.unwrap();
}

#[tokio::test]
async fn the_script_installs_the_same_schema_through_psql() {
    let (db, installed, folder) = (Database::empty().await, Database::new().await, scratch());
    let script = folder.path().join("install.sql");
    std::fs::write(&script, migrate::script()).unwrap();
    let mut psql = as_server(db.postgres.bin("psql"));
    psql.args(["-X", "-v", "ON_ERROR_STOP=1", &db.url(), "-f"])
        .arg(&script);
    let output = Output::of(&mut psql).await;
    assert!(
        output.status.success() && output.stderr.is_empty(),
        "{}",
        output.stderr
    );

    migrate::check(&connect(&db, "app").await).await.unwrap();
    let functions = "select array_agg(concat(oid::regprocedure, md5(prosrc), proacl) order by oid)
        from pg_proc where pronamespace = 'tide'::regnamespace";
    assert_eq!(
        db.value::<Vec<String>>(functions).await,
        installed.value::<Vec<String>>(functions).await
    );
}
