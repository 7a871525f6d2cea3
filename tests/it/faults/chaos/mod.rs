//! Two relays under load, with rounds of overlapping faults. One outbox goes to JetStream and from
//! there into an inbox, and also straight into another inbox, and to a webhook that fails some keys.
//!
//! `PG_TIDE_TEST_SEED` fixes the faults and their order, though not how real processes meet them.

mod brokers;
mod bystanders;
mod fault;
mod hook;
mod site;

use std::{collections::BTreeMap, time::Instant};

use fault::{Fault, Kind};
use futures_util::future::join_all;
use site::{INBOXES, Site};

use super::variable;

struct Plan {
    seed: u64,
    faults: usize,
    messages: usize,
    /// Whether there are restores, and faults that outlast the ten-second lease.
    has_long_faults: bool,
}

async fn survive(plan: Plan) {
    let Plan { seed, .. } = plan;
    println!("PG_TIDE_TEST_SEED={seed}");
    let began = Instant::now();
    let mut random = fastrand::Rng::with_seed(seed);
    let site = Site::start(seed).await;
    site.until_flowing().await;

    let (mut deck, mut done, mut long_faults) = (Vec::new(), 0, 0);
    let mut counts = BTreeMap::<Kind, usize>::new();
    let (mut slowest, mut beside_parked_keys) = (Default::default(), 0);
    while done < plan.faults || site.rig.load.committed() < plan.messages {
        let round = if plan.has_long_faults && done >= 50 + 100 * long_faults {
            long_faults += 1;
            let sequencer = site.sequencer().await;
            vec![Fault::outlasting_the_lease(sequencer, long_faults % 2 == 1)]
        } else if plan.has_long_faults && done >= 25 + 50 * counts.get(&Kind::Restore).unwrap_or(&0)
        {
            vec![Fault::restore()]
        } else {
            Fault::round(&mut deck, &mut random)
        };
        done += round.len();
        site.rig
            .load
            .raise_quota(plan.messages * done / plan.faults);
        let (seconds, committed) = (began.elapsed().as_secs(), site.rig.load.committed());
        println!("{seconds:4} s {done:4} faults {committed:8} messages  {round:?}");

        let is_parked = "select max(parked_keys) > 0 from tide.pipeline_progress";
        if site.rig.db.value(is_parked).await {
            beside_parked_keys += round.len();
        }
        let _bystanders = join_all(round.iter().map(|fault| fault.inflict(&site))).await;
        let healed = Instant::now();
        site.until_flowing().await;
        slowest = healed.elapsed().max(slowest);
        for fault in round {
            *counts.entry(fault.kind).or_default() += 1;
        }
    }

    site.hook.state.lock().fails_some_keys = false;
    let mut evidence = site.rig.finish(site.slots_lost.get(), &INBOXES).await;
    evidence.receivers.push(site.hook.receiver());
    let (history, verdict) = (&evidence.history, evidence.verdict());
    println!("faults: {done} {counts:?}");
    println!("faults while keys were parked: {beside_parked_keys}");
    println!("messages committed: {}", history.committed.len());
    println!("first deliveries, at four receivers: {}", verdict.delivered);
    println!("redeliveries: {}", verdict.redelivered);
    println!(
        "slots lost: {}; repairs: {}",
        history.slots_lost, history.repairs
    );
    println!("longest wait for flow after a round: {slowest:.1?}");
    println!("breaches: {}", verdict.breaches.len());
    println!("time: {:.0?}", began.elapsed());
    verdict.assert_sound_and_tested(&format!("PG_TIDE_TEST_SEED={seed}"));
    assert!(beside_parked_keys > 0, "no fault met a parked key");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn two_relays_under_load_survive_every_kind_of_fault() {
    survive(Plan {
        seed: variable("PG_TIDE_TEST_SEED").unwrap_or(1),
        faults: 2 * Kind::ALL.len(),
        messages: 10_000,
        has_long_faults: false,
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "takes minutes: make chaos"]
async fn two_relays_survive_2000_faults_over_a_million_messages() {
    let faults = variable("PG_TIDE_TEST_FAULTS").unwrap_or(2000) as usize;
    survive(Plan {
        seed: variable("PG_TIDE_TEST_SEED").unwrap_or_else(|| fastrand::u32(..).into()),
        faults,
        messages: 500 * faults,
        has_long_faults: true,
    })
    .await;
}
