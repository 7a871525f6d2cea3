//! `pg-tide demo`: orders flow from a throwaway PostgreSQL through the real relay.

mod programs;
mod relay;
mod server;

use std::{io::Write, path::PathBuf, time::Duration};

use anstyle::Style;
use tokio::signal::unix::{SignalKind, signal};

use self::{programs::Programs, relay::Relay, server::Server};
use super::{Global, stream::stop_signal};
use crate::{
    error::{Error, Result, within},
    pg::Connection,
    text::printable,
};

#[derive(clap::Args)]
pub struct Args {
    /// The folder of PostgreSQL's programs [default: found by itself]
    #[arg(long, env = "PG_TIDE_POSTGRES_BIN", value_name = "FOLDER")]
    postgres_bin: Option<PathBuf>,
}

const SHOP: &str = "
    create table public.orders (id int primary key, item text not null, cents int not null);
    select tide.outbox_create('orders');
    select tide.relay_set_outbox('to-terminal', 'orders', 'stdout');
    select tide.outbox_publish('orders', '\"warm-up\"');";

const PLACE_ORDER: &str = r#"
    with placed as (insert into public.orders values ($1, $2, $3) returning *)
    select tide.outbox_publish('orders', to_jsonb(placed), '{"event_type": "order.created"}')
    from placed"#;

const ORDERS: [(&str, i32, &str); 5] = [
    ("teapot", 2400, "COMMIT"),
    ("kettle", 3900, "COMMIT"),
    ("gold spoon", 99900, "ROLLBACK"),
    ("two cups", 1600, "COMMIT"),
    ("green tea", 750, "COMMIT"),
];

const PATIENCE: Duration = Duration::from_secs(60);
const BOLD: Style = Style::new().bold();

pub async fn run(_: &Global, args: Args) -> Result<()> {
    let stop = stop_signal()?;
    let mut hangup =
        signal(SignalKind::hangup()).map_err(|error| failed("handle signals", error))?;
    // Dropping the show is what stops its processes and removes its folder.
    tokio::select! {
        _ = stop.cancelled() => {}
        _ = hangup.recv() => {}
        failure = show(args) => failure?,
    }
    say("\nStopped PostgreSQL and removed its files.").or(Ok(()))
}

async fn show(args: Args) -> Result<()> {
    let programs = Programs::find(args.postgres_bin)?;
    say("Starting a throwaway PostgreSQL and a relay...")?;
    let (server, shop) = within(PATIENCE, "starting PostgreSQL", Server::start(programs)).await?;
    within(PATIENCE, "`pg-tide init`", relay::init(&server.url())).await?;
    shop.batch(SHOP).await?;
    let mut relay = Relay::start(&server.url())?;
    // Otherwise the first order's latency would be the time that the relay takes to start.
    within(PATIENCE, "starting the relay", relay.next()).await?;

    say(
        "\nEach order is a row and an event, written in one transaction. \
         Times are from publish to arrival.\n",
    )?;
    for (id, (item, cents, end)) in (1..).zip(ORDERS) {
        tokio::time::sleep(Duration::from_millis(200)).await;
        say(&format!("order {id}, {item}: {end}"))?;
        place_order(&shop, id, item, cents, end).await?;
        match end {
            "COMMIT" => within(PATIENCE, "delivery", show_next(&mut relay)).await?,
            _ => say("    rolled back, so there is no event")?,
        }
    }

    say(&format!(
        "\nPublish your own from another terminal:\n\n  \
         {BOLD}{} -c \"select tide.outbox_publish('orders', '{{\\\"hello\\\": \\\"world\\\"}}')\"{BOLD:#}\n\n\
         The relay's status is at http://{}/. Press Ctrl-C to stop and clean up.\n",
        server.psql_command(),
        relay.address,
    ))?;
    loop {
        show_next(&mut relay).await?;
    }
}

async fn place_order(shop: &Connection, id: i32, item: &str, cents: i32, end: &str) -> Result<()> {
    shop.batch("BEGIN").await?;
    shop.execute(PLACE_ORDER, &[&id, &item, &cents]).await?;
    shop.batch(end).await
}

async fn show_next(relay: &mut Relay) -> Result<()> {
    let event = relay.next().await?;
    let milliseconds = event.latency.as_millis_f64();
    let payload = printable(&event.payload);
    say(&format!(
        "    arrived in {BOLD}{milliseconds:.1} ms{BOLD:#}  {payload}"
    ))
}

fn say(text: &str) -> Result<()> {
    writeln!(anstream::stdout(), "{text}").map_err(|error| failed("write to the terminal", error))
}

fn failed(to: &str, why: impl std::fmt::Display) -> Error {
    Error::outage(format!("cannot {to}: {why}"))
}
