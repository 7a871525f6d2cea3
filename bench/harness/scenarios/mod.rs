//! A file for each scenario. `bench/run` lists them.

mod backends;
mod consumers;
mod crowd;
mod drain;
mod failing_keys;
mod fan_out;
mod jetstream;
mod kafka;
mod latency;
mod publish;
mod repair;
mod replay;
mod reverse;
mod schedule;
mod snapshot;
mod stream_tables;
mod takeover;
mod verify;

use crate::{plan::Plan, server, workload::Shape};

pub async fn run(scenario: &str, plan: Plan) {
    let postgres = &server::start().await;
    match scenario {
        "latency" => latency::run(postgres, plan).await,
        "drain-1" => drain::side_by_side(postgres, plan, Shape::SINGLE).await,
        "drain-100" => drain::side_by_side(postgres, plan, Shape::BATCHED).await,
        "payloads" => drain::large_payloads(postgres, plan).await,
        "scale" => drain::ten_times_the_backlog(postgres, plan).await,
        "kafka" => kafka::run(postgres, plan).await,
        "jetstream" => jetstream::run(postgres, plan).await,
        "publish" => publish::run(postgres, plan).await,
        "fan-out" => fan_out::run(postgres, plan).await,
        "replay" => replay::run(postgres, plan).await,
        "crowd" => crowd::run(postgres, plan).await,
        "takeover" => takeover::run(postgres, plan).await,
        "repair" => repair::run(postgres, plan).await,
        "snapshot" => snapshot::run(postgres, plan).await,
        "table" => latency::from_the_table(postgres, plan).await,
        "failing-keys" => failing_keys::run(postgres, plan).await,
        "schedule" => schedule::run(postgres, plan).await,
        "verify" => verify::run(postgres, plan).await,
        "backends" => backends::run(postgres, plan).await,
        "reverse" => reverse::run(postgres, plan).await,
        "consumers" => consumers::run(postgres, plan).await,
        "stream-tables" => stream_tables::run(postgres, plan).await,
        _ => panic!("there is no scenario {scenario:?}"),
    }
}
