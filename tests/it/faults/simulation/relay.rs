//! A relay process: it takes whatever locks are free, and can be killed, frozen or cut off.

use std::{
    future::poll_fn, panic::AssertUnwindSafe, pin::pin, sync::Arc, task::ready, time::Duration,
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use pg_tide::{ledger::live::Live, observe::Board, pipeline::Controls};
use tokio::{
    sync::Notify,
    time::{Instant, sleep, sleep_until},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{
    database::{Connection, Database},
    one_in,
    pipeline::Pipeline,
    sequencer,
};

pub const PANICKED: &str = "a relay's task panicked";

pub struct Relay {
    process: Arc<Process>,
    _task: AbortOnDropHandle<()>,
}

struct Process {
    database: Arc<Database>,
    pipelines: Vec<Arc<Pipeline>>,
    frozen_until: Mutex<Option<Instant>>,
    /// Cancelled when the server has ended the session, which the relay may learn much later.
    session: Mutex<CancellationToken>,
    jobs: Mutex<Vec<Job>>,
}

struct Job {
    stop: CancellationToken,
    retry: Arc<Notify>,
    _task: AbortOnDropHandle<()>,
}

impl Relay {
    pub fn start(database: &Arc<Database>, pipelines: &[Arc<Pipeline>]) -> Self {
        let process = Arc::new(Process {
            database: database.clone(),
            pipelines: pipelines.to_vec(),
            frozen_until: Mutex::default(),
            session: Mutex::default(),
            jobs: Mutex::default(),
        });
        let _task = process.spawn(process.clone().run());
        Self { process, _task }
    }

    pub fn freeze(&self, duration: Duration) {
        *self.process.frozen_until.lock() = Some(Instant::now() + duration);
    }

    pub fn lose_locks(&self) {
        self.process.session.lock().cancel();
    }

    /// Stops one pipeline or the sequencer in good order, and frees its lock.
    pub fn hand_over(&self) {
        if let Some(job) = fastrand::choice(&*self.process.jobs.lock()) {
            job.stop.cancel();
        }
    }

    pub fn ask_to_retry(&self) {
        for job in &*self.process.jobs.lock() {
            job.retry.notify_one();
        }
    }
}

/// `kill -9`.
impl Drop for Relay {
    fn drop(&mut self) {
        self.lose_locks();
        self.process.jobs.lock().clear();
    }
}

impl Process {
    /// The task is not polled while the process is frozen.
    fn spawn(
        self: &Arc<Self>,
        work: impl Future<Output = ()> + Send + 'static,
    ) -> AbortOnDropHandle<()> {
        let (process, mut work) = (self.clone(), Box::pin(work));
        AbortOnDropHandle::new(tokio::spawn(async move {
            let mut thaw = pin!(sleep_until(Instant::now()));
            let gated = poll_fn(|context| {
                let frozen_until = *process.frozen_until.lock();
                if let Some(until) = frozen_until.filter(|until| *until > Instant::now()) {
                    thaw.as_mut().reset(until);
                    ready!(thaw.as_mut().poll(context));
                }
                work.as_mut().poll(context)
            });
            if AssertUnwindSafe(gated).catch_unwind().await.is_err() {
                process.database.note(PANICKED);
            }
        }))
    }

    async fn run(self: Arc<Self>) {
        loop {
            let connection = self.database.connect().await;
            let (session, live) = (connection.boot.child_token(), Live::default());
            *self.session.lock() = session.clone();
            let listener = (session.clone(), live.clone());
            self.database.state().listeners.push(listener);

            let mut period = fastrand::u64(..20);
            loop {
                let survey = sleep(Duration::from_millis(period));
                if session.run_until_cancelled(survey).await.is_none() {
                    break;
                }
                self.take_locks(&connection, &session, &live);
                period = fastrand::u64(20..200);
            }
            // A half-open connection: the relay goes on as if it were still the owner.
            let unaware = if one_in(2) { fastrand::u64(..600) } else { 0 };
            sleep(Duration::from_millis(unaware)).await;
            self.jobs.lock().clear();
        }
    }

    fn take_locks(
        self: &Arc<Self>,
        connection: &Connection,
        session: &CancellationToken,
        live: &Live,
    ) {
        for (number, holder) in self.database.state().locks.iter_mut().enumerate() {
            if holder.as_ref().is_some_and(|lock| !lock.is_cancelled()) || one_in(4) {
                continue;
            }
            let lock = holder.insert(session.child_token()).clone();
            let controls = Controls {
                stop: CancellationToken::new(),
                retry: Arc::default(),
                health: Board::default().add("simulated", "forward"),
            };
            let (stop, retry) = (controls.stop.clone(), controls.retry.clone());
            let (connection, live) = (connection.clone(), live.clone());
            let pipeline = self.pipelines.get(number).cloned();
            let _task = self.spawn(async move {
                match pipeline {
                    Some(pipeline) => {
                        Box::pin(pipeline.run(connection, live, lock.clone(), controls)).await;
                    }
                    None => {
                        let stop = controls.stop;
                        Box::pin(sequencer::run(connection, live, lock.clone(), stop)).await;
                    }
                }
                lock.cancel();
            });
            self.jobs.lock().push(Job { stop, retry, _task });
        }
    }
}
