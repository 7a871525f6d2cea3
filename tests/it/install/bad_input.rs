//! Settings that are empty, and parameters that have no type.

use super::*;
use crate::{sql::fixture::Shop, support::pg_tide};

#[tokio::test]
async fn an_empty_setting_stops_the_command_and_is_named() {
    let (db, folder) = (Database::empty().await, scratch());
    let (blank, config) = (folder.path().join("url"), folder.path().join("toml"));
    std::fs::write(&blank, " \r\n").unwrap();
    std::fs::write(&config, "relay_group_id = ''").unwrap();
    for (flag, value, named) in [
        (
            "--postgres-url-file",
            blank.to_str().unwrap(),
            "postgres_url_file",
        ),
        ("--postgres-url", "", "postgres_url is empty"),
        ("--relay-group-id", " ", "--relay-group-id"),
        ("--config", config.to_str().unwrap(), "relay_group_id"),
    ] {
        let mut command = pg_tide();
        command.envs([
            ("PGHOST", "127.0.0.1"),
            ("PGUSER", "app"),
            ("PGDATABASE", &db.name),
        ]);
        command.env("PGPORT", db.port().to_string());
        let output = Output::of(command.args([flag, value, "init"])).await;
        assert!(!output.status.success());
        assert_has(&output.stderr, named);
    }
    assert!(
        db.value::<bool>("select to_regnamespace('tide') is null")
            .await
    );
}

#[tokio::test]
async fn every_call_resolves_with_untyped_parameters() {
    let shop = Shop::open().await;
    let calls = r"select array(
        select distinct format('%s tide.%s(%s)', case prokind when 'p' then 'call' else 'select' end, proname,
                               (select string_agg('$' || n, ', ') from generate_series(1, given) n))
        from pg_proc, generate_series((pronargs - pronargdefaults)::int, pronargs::int) given
        where pronamespace = 'tide'::regnamespace and proname not like '\_%')";
    let client = shop.client().await;
    for call in shop.value::<Vec<String>>(calls).await {
        client.prepare(&call).await.expect(&call);
    }

    let id = shop.publish(1).await[0];
    let lsn: String = shop
        .value(&format!("select lsn::text from tide.locate('{id}')"))
        .await;
    assert_eq!(
        shop.value::<i64>(&format!("select id from tide.locate('{lsn}')"))
            .await,
        id
    );
    shop.sql(
        "prepare remove as select tide.drop_consumer_group($1, $2);
              execute remove('billing', 'false'); execute remove('billing', 'true')",
    )
    .await;
    let error = shop
        .error("select tide.drop_consumer_group('billing', 'false')")
        .await;
    assert_has(error.message(), "does not exist");
}
