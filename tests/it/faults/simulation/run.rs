//! One run: publishers, two relays, a few faults, then calm, and the checker's verdict.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    time::Duration,
};

use tokio::time::{sleep, timeout};

use super::{
    database::{Database, OUTBOXES, PIPELINES},
    one_in,
    pipeline::Pipeline,
    publisher,
    relay::{PANICKED, Relay},
    sink::Condition,
};
use crate::faults::checker::{Receiver, Verdict, check};

/// Planted in the model, at the seams of the production code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bug {
    /// The slot is confirmed as soon as a commit has been read.
    ConfirmEarly,
    /// A checkpoint covers all that was sent.
    CheckpointEarly,
    /// A row that cannot be seen yet is taken for a deleted one.
    SkipInvisible,
    /// Readers are not told of a new epoch.
    KeepCursor,
    /// The WAL is read without the snapshot in which the table source ended.
    ForgetHandOver,
    /// The table source ends before all that the new slot will not send is visible.
    HandOverEarly,
    /// A new owner sends the later messages of a parked key.
    ForgetParkedKeys,
}

pub struct Outcome {
    pub verdict: Verdict,
    pub events: Vec<(Duration, &'static str)>,
    pub receivers: Vec<Receiver>,
}

pub fn simulate(seed: u64, bug: Option<Bug>) -> Outcome {
    fastrand::seed(seed);
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let run = AssertUnwindSafe(|| runtime.block_on(World::run(bug)));
    catch_unwind(run).unwrap_or_else(|_| panic!("PG_TIDE_TEST_SEED={seed} panicked"))
}

struct World {
    database: Arc<Database>,
    pipelines: Vec<Arc<Pipeline>>,
    relays: [Relay; 2],
}

impl World {
    async fn run(bug: Option<Bug>) -> Outcome {
        let database = Database::new(one_in(4), bug);
        let pipelines: Vec<_> = (0..PIPELINES)
            .map(|number| Pipeline::random(number, number % OUTBOXES))
            .collect();
        let mut world = Self {
            relays: [(); 2].map(|()| Relay::start(&database, &pipelines)),
            database,
            pipelines,
        };
        let publish = |n| tokio::spawn(publisher::publish(world.database.clone(), n, 5));
        let publishers = [0, 1, 2].map(publish);
        for _ in 0..fastrand::usize(2..=6) {
            sleep(Duration::from_millis(fastrand::u64(..200))).await;
            world.fault();
        }
        sleep(Duration::from_millis(fastrand::u64(..500))).await;
        world.database.state().is_down = false;
        for pipeline in &world.pipelines {
            let far = &mut *pipeline.broker.far.lock();
            (far.condition, far.fails_some) = (Condition::Well, false);
        }
        for publisher in publishers {
            publisher.await.unwrap();
        }

        world.database.state().is_calm = true;
        (0..OUTBOXES).for_each(|outbox| publisher::publish_last(&world.database, outbox));
        if world.settle().await {
            world.retry_dead_letters().await;
        }
        let outcome = world.judge();
        let has_panicked = |(_, event): &(_, &str)| *event == PANICKED;
        assert!(!outcome.events.iter().any(has_panicked), "{PANICKED}");
        outcome
    }

    fn fault(&mut self) {
        let (database, relay) = (&self.database, &mut self.relays[fastrand::usize(..2)]);
        database.state().is_down = false;
        // Keys fail and recover in between the other faults.
        if one_in(3) {
            (self.pipelines.iter())
                .for_each(|pipeline| pipeline.broker.far.lock().fails_some ^= true);
        }
        let fault = match fastrand::u8(..12) {
            0 | 1 => {
                *relay = Relay::start(database, &self.pipelines);
                "fault: relay killed"
            }
            2 => {
                relay.freeze(Duration::from_millis(fastrand::u64(..800)));
                if fastrand::bool() {
                    relay.lose_locks();
                }
                "fault: relay frozen"
            }
            3 => {
                relay.lose_locks();
                "fault: relay cut off"
            }
            4 => {
                relay.hand_over();
                "fault: handover"
            }
            5 | 6 => {
                database.crash();
                "fault: database crashed"
            }
            7 | 8 => {
                database.lose_slot();
                "fault: slot lost"
            }
            9 => {
                database.state().walsender.cancel();
                "fault: stream cut"
            }
            _ => {
                let conditions = [Condition::Down, Condition::Flaky, Condition::Mute];
                for pipeline in &self.pipelines {
                    pipeline.broker.far.lock().condition = fastrand::choice(conditions).unwrap();
                }
                "fault: sinks unwell"
            }
        };
        database.note(fault);
    }

    /// Waits until every checkpoint is at the end. If that never comes, the checker says why.
    async fn settle(&self) -> bool {
        let is_done = |pipeline: &Arc<Pipeline>| {
            let state = self.database.state();
            let position = state.tables.progress[pipeline.number].position;
            position.0 as usize >= state.histories[pipeline.outbox].committed.len()
                && pipeline.parked.lock()[state.tables.progress[pipeline.number].parked].is_empty()
                && !pipeline.dead_letters.lock().iter().any(|letter| letter.1)
        };
        let wait = async {
            while !self.pipelines.iter().all(is_done) {
                // A run of refusals is sent again and again until a later message gets through.
                for pipeline in &self.pipelines {
                    let refusals = &mut pipeline.broker.far.lock().refusals;
                    if *refusals >= 7 {
                        *refusals = 0;
                        publisher::publish_last(&self.database, pipeline.outbox);
                    }
                }
                sleep(Duration::from_millis(150)).await;
            }
        };
        let has_settled = timeout(Duration::from_secs(90), wait).await.is_ok();
        assert!(
            has_settled || self.database.bug.is_some() || !self.judge().verdict.breaches.is_empty(),
            "everything arrived, but a checkpoint or a retry never followed"
        );
        has_settled
    }

    async fn retry_dead_letters(&self) {
        for pipeline in &self.pipelines {
            pipeline.broker.far.lock().is_mended = true;
            for (_, is_wanted) in &mut *pipeline.dead_letters.lock() {
                *is_wanted = true;
            }
        }
        self.relays.iter().for_each(Relay::ask_to_retry);
        self.settle().await;
    }

    fn judge(&self) -> Outcome {
        let receivers: Vec<_> = self.pipelines.iter().map(|p| p.receiver()).collect();
        let (state, mut verdict) = (self.database.state(), Verdict::default());
        for (pipeline, receiver) in self.pipelines.iter().zip(&receivers) {
            let history = &state.histories[pipeline.outbox];
            verdict.add(check(history, std::slice::from_ref(receiver)));
        }
        Outcome {
            verdict,
            events: self.database.events.lock().clone(),
            receivers,
        }
    }
}
