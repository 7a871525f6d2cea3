//! The production sequencer, live buffer, reader and delivery loop, run in paused time against a
//! model of PostgreSQL and of sinks. Every choice comes from the thread's seeded `fastrand`.
//!
//! `PG_TIDE_TEST_SEED=N` replays one run, and `PG_TIDE_TEST_RUNS=N` asks for more of them.

mod database;
mod parked;
mod pipeline;
mod publisher;
mod relay;
mod run;
mod sequencer;
mod sink;
mod stream;

use std::{collections::BTreeMap, thread, time::Duration};

use run::{Bug, simulate};

use super::{
    checker::{Breach, Verdict},
    variable,
};

const RUNS: u64 = 2000;

/// Usually next to nothing, and now and then long enough for anything to happen meanwhile.
fn latency() -> Duration {
    Duration::from_millis(match fastrand::u8(..16) {
        0 => fastrand::u64(..150),
        1..8 => fastrand::u64(..8),
        _ => 0,
    })
}

async fn lag() {
    let latency = latency();
    if !latency.is_zero() {
        tokio::time::sleep(latency).await;
    }
}

fn one_in(chances: u8) -> bool {
    fastrand::u8(..chances) == 0
}

#[test]
fn thousands_of_simulated_runs_keep_every_promise() {
    if let Some(seed) = variable("PG_TIDE_TEST_SEED") {
        let outcome = simulate(seed, None);
        println!("{:#?}\n{:#?}", outcome.events, outcome.receivers);
        return outcome.verdict.assert_sound(&format!("seed {seed}"));
    }
    let runs = variable("PG_TIDE_TEST_RUNS").unwrap_or(RUNS);
    let half = |first: u64| {
        let checked = (first..runs).step_by(2).map(|seed| {
            let outcome = simulate(seed, None);
            let context = format!("PG_TIDE_TEST_SEED={seed}");
            outcome.verdict.assert_sound(&context);
            (outcome.verdict, outcome.events)
        });
        checked.collect::<Vec<_>>()
    };
    let halves = thread::scope(|scope| {
        let other = scope.spawn(|| half(1));
        [half(0), other.join().unwrap()]
    });

    let (mut total, mut seen) = (Verdict::default(), BTreeMap::<_, usize>::new());
    for (verdict, events) in halves.into_iter().flatten() {
        total.add(verdict);
        for (_, event) in events {
            *seen.entry(event).or_default() += 1;
        }
    }
    println!("{runs} runs: {total:?}\n{seen:#?}");
    total.assert_sound_and_tested("all runs");
    for corner in [
        "a crash lost part of the ledger",
        "a checkpoint was fenced",
        "a ledger write was fenced",
        "a reader met an invisible row",
        "a reader started again",
        "the table source left commit order",
        "both sources had a transaction",
        "the table source was cut short",
        "a dead letter was retried",
        "a key was parked",
        "a parked key was released",
        "a new owner found parked keys",
        "a parked message was read again",
        "parking was fenced",
    ] {
        assert!(seen.contains_key(corner), "in no run: {corner}");
    }
}

#[test]
fn a_seed_replays_identically() {
    for seed in 0..50 {
        let (first, again) = (simulate(seed, None), simulate(seed, None));
        assert_eq!(first.events, again.events, "seed {seed}");
        assert_eq!(first.receivers, again.receivers, "seed {seed}");
    }
    assert_ne!(simulate(1, None).events, simulate(2, None).events);
}

/// The seed that shows the bug must pass without it.
#[track_caller]
fn assert_caught(bug: Bug, breach: Breach) {
    let seed = (0..RUNS).find(|seed| simulate(*seed, Some(bug)).verdict.found(breach));
    let seed = seed.unwrap_or_else(|| panic!("no run found {bug:?}"));
    println!("{bug:?} is {breach:?} at seed {seed}");
    simulate(seed, None).verdict.assert_sound("without the bug");
}

/// The next start finds the slot ahead and repairs, so this bug costs order and not messages.
#[test]
fn the_checker_catches_confirming_before_the_ledger_is_durable() {
    assert_caught(Bug::ConfirmEarly, Breach::NeedlessRepair);
    assert_caught(Bug::ConfirmEarly, Breach::Reordered);
}

#[test]
fn the_checker_catches_checkpointing_before_the_acknowledgement() {
    assert_caught(Bug::CheckpointEarly, Breach::Lost);
}

#[test]
fn the_checker_catches_skipping_an_invisible_row() {
    assert_caught(Bug::SkipInvisible, Breach::Lost);
}

#[test]
fn the_checker_catches_both_ways_to_spoil_a_hand_over() {
    assert_caught(Bug::ForgetHandOver, Breach::ListedTwice);
    assert_caught(Bug::HandOverEarly, Breach::Lost);
}

#[test]
fn the_checker_catches_a_new_owner_that_forgets_the_parked_keys() {
    assert_caught(Bug::ForgetParkedKeys, Breach::Reordered);
}

#[test]
fn the_checker_catches_keeping_a_live_cursor_across_a_repair() {
    assert_caught(Bug::KeepCursor, Breach::Lost);
}
