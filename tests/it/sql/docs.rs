//! Runs the docs' SQL examples through psql, each page from top to bottom.

use std::{fs, path::Path};

use pg_tide::schema::{Extras, script_with};

use super::fixture::{ALL_SEQUENCED, Shop, client_program};
use crate::support::{Postgres, scratch};

/// Examples name brokers and addresses that no test has started, so such pipelines never run.
const KEEP_PIPELINES_LOCAL: &str = "
    create function disable_pipeline() returns trigger language plpgsql as
        'begin new.enabled := false; return new; end';
    create trigger a_local before insert or update on tide.pipelines for each row
    when (new.backend not in ('stdout', 'stdin', 'inbox') or new.config ? 'postgres_url')
    execute function disable_pipeline()";

async fn run_page(page: &str) {
    let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(page)).unwrap();
    let blocks = text.split("```sql\n").skip(1);
    let blocks: Vec<_> = blocks
        .map(|rest| rest.split("```").next().unwrap())
        .collect();
    assert!(!blocks.is_empty(), "{page} has no examples");

    // A reader takes longer over a block than the relay does.
    let pause = format!(
        "do $$ begin while not ({ALL_SEQUENCED}) loop perform pg_sleep(0.01); end loop; end $$;\n"
    );
    let folder = scratch();
    let script = folder.path().join("page.sql");
    fs::write(&script, blocks.join(&pause)).unwrap();

    // Examples make roles, which belong to the cluster.
    let postgres = Postgres::start().await;
    postgres.sql("alter role app createrole").await;
    let mut shop = Shop::around(postgres.database().await);
    shop.sql(KEEP_PIPELINES_LOCAL).await;
    if text.contains("SELECT pgtrickle.") {
        shop.sql(&script_with(Extras { pgtrickle: true })).await;
    }
    shop.start_relay().await;
    let script = script.to_str().unwrap();
    client_program(
        &shop,
        "psql",
        &["-Xb", "-v", "ON_ERROR_STOP=1", "-f", script],
    )
    .await;
}

#[tokio::test]
async fn the_sql_reference_runs() {
    run_page("docs/sql.md").await;
}

#[tokio::test]
async fn the_page_on_sequencing_runs() {
    run_page("docs/sequencing.md").await;
}

#[tokio::test]
async fn the_stream_table_page_runs() {
    run_page("docs/stream-tables.md").await;
}

#[tokio::test]
async fn the_page_on_moving_over_runs() {
    run_page("docs/pg_tide-differences.md").await;
}

#[tokio::test]
async fn the_page_on_outbox_tables_runs() {
    run_page("docs/tables.md").await;
}

#[tokio::test]
async fn the_recipes_run() {
    run_page("docs/recipes.md").await;
}

#[tokio::test]
async fn the_inbox_page_runs() {
    run_page("docs/inbox.md").await;
}

#[tokio::test]
async fn the_pages_on_retries_scheduling_and_tracing_run() {
    tokio::join!(
        run_page("docs/retries.md"),
        run_page("docs/scheduling.md"),
        run_page("docs/tracing.md")
    );
}

#[tokio::test]
async fn the_pages_on_publishing_and_bytes_run() {
    tokio::join!(run_page("docs/publishing.md"), run_page("docs/bytes.md"));
}
