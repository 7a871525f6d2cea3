//! The pipelines that run in this process, a task each.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tokio::{sync::Notify, time::timeout};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tracing::{info, warn};

use crate::{
    error::Result,
    observe::{Board, Report, State},
    pg::{Connection, ToSql},
    pipeline::{
        Backoff, Context, Controls, Direction, LOCK_NOT_AVAILABLE, Link, Spec, forward, reverse,
    },
};

/// How long a pipeline that is being changed or handed over gets to finish what is in flight.
const HANDOVER: Duration = Duration::from_secs(5);

struct Running {
    spec: Spec,
    controls: Controls,
    task: AbortOnDropHandle<()>,
    /// Cancelled when the task is about to end.
    ended: CancellationToken,
    stopping_since: Option<tokio::time::Instant>,
    /// What the database has been told.
    reported: Option<Report>,
}

pub struct Fleet {
    context: Context,
    board: Board,
    running: BTreeMap<i32, Running>,
    /// Something has happened that the session should look at.
    pub changed: Arc<Notify>,
}

impl Fleet {
    pub fn new(context: Context, board: Board) -> Self {
        Self {
            context,
            board,
            running: BTreeMap::new(),
            changed: Arc::default(),
        }
    }

    pub fn has(&self, pipeline: i32) -> bool {
        self.running.contains_key(&pipeline)
    }

    pub fn have_all_started(&self) -> bool {
        let mut all = self.running.values();
        all.all(|running| running.controls.health.report().state != State::Starting)
    }

    /// Stops what is not in `wanted` exactly as it runs, and starts the rest once that has ended.
    pub fn reconcile(&mut self, wanted: &[&Spec], link: &Link) {
        let wanted: BTreeMap<i32, &Spec> = wanted.iter().map(|spec| (spec.id, *spec)).collect();
        self.running.retain(|id, running| {
            if wanted.get(id).is_none_or(|spec| **spec != running.spec) {
                running.controls.stop.cancel();
                running
                    .stopping_since
                    .get_or_insert_with(tokio::time::Instant::now);
            }
            let is_late = running
                .stopping_since
                .is_some_and(|at| at.elapsed() > HANDOVER);
            if is_late {
                running.task.abort();
            }
            !running.ended.is_cancelled()
        });
        for spec in wanted.into_values() {
            // A pipeline that was deleted and made again may still hold its namesake's port.
            if !self
                .running
                .values()
                .any(|other| other.spec.name == spec.name)
            {
                self.start(spec, link);
            }
        }
    }

    fn start(&mut self, spec: &Spec, link: &Link) {
        info!(pipeline = spec.name, backend = spec.backend, "starting");
        let controls = Controls {
            stop: CancellationToken::new(),
            retry: Arc::default(),
            health: self.board.add(&spec.name, spec.direction.name()),
        };
        let ended = CancellationToken::new();
        let ending = Ending(ended.clone(), self.changed.clone());
        // A reverse pipeline may outlive the session, and must not keep its locks alive.
        let link = matches!(spec.direction, Direction::Forward { .. }).then(|| link.clone());
        let work = keep_running(spec.clone(), self.context.clone(), link, controls.clone());
        let task = tokio::spawn(async move {
            let _ending = ending;
            work.await;
        });
        let running = Running {
            spec: spec.clone(),
            controls,
            task: AbortOnDropHandle::new(task),
            ended,
            stopping_since: None,
            reported: None,
        };
        self.running.insert(spec.id, running);
    }

    pub fn ask_to_retry(&self, name: &str) {
        for running in self.running.values().filter(|r| r.spec.name == name) {
            running.controls.retry.notify_one();
        }
    }

    /// Stores what has changed in the health of the pipelines whose locks this relay holds.
    pub async fn report(
        &mut self,
        control: &Connection,
        owner: &str,
        is_mine: impl Fn(i32) -> bool,
    ) -> Result<()> {
        for (id, running) in &mut self.running {
            let report = running.controls.health.report();
            if !is_mine(*id) {
                running.reported = None;
                continue;
            }
            if running.reported.as_ref() == Some(&report) {
                continue;
            }
            let sql = "SELECT tide._report($1, $2, $3, $4, $5, $6)";
            let (group, state) = (&self.context.relay_group, report.state.name());
            let error = report.error.as_deref().map(str::as_bytes);
            let params: [&(dyn ToSql + Sync); _] =
                [id, group, &owner, &state, &error, &report.limit];
            match control.row(sql, &params).await {
                Ok(row) if row.get(0) => running.reported = Some(report),
                Err(error) if error.sqlstate() != Some(LOCK_NOT_AVAILABLE) => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// The locks are gone, so whatever needed one ends at once.
    pub fn abandon_session(&mut self) {
        self.running.retain(|_, running| {
            running.reported = None;
            running.controls.retry.notify_one();
            running.spec.runs_on_every_relay()
        });
    }

    pub async fn drain(&mut self, patience: Duration) {
        for running in self.running.values() {
            running.controls.stop.cancel();
        }
        let all_ended = async {
            for running in self.running.values() {
                running.ended.cancelled().await;
            }
        };
        if timeout(patience, all_ended).await.is_err() {
            for running in self.running.values().filter(|r| !r.ended.is_cancelled()) {
                let pipeline = &running.spec.name;
                warn!(
                    pipeline,
                    "did not drain in time; what was in flight will be sent again"
                );
            }
        }
        self.running.clear();
    }
}

/// Tells the session that a task has ended, however it did.
struct Ending(CancellationToken, Arc<Notify>);

impl Drop for Ending {
    fn drop(&mut self) {
        // After a panic the next survey is soon enough, and keeps restarts from spinning.
        self.0.cancel();
        if !std::thread::panicking() {
            self.1.notify_one();
        }
    }
}

/// Even a wrong configuration is tried again now and then: its fix may be a new secret file or a
/// permission at the broker, of which the database hears nothing.
async fn keep_running(spec: Spec, context: Context, link: Option<Link>, controls: Controls) {
    let mut backoff = Backoff::default();
    while !controls.stop.is_cancelled() {
        let outcome = match &link {
            Some(link) => forward::run(&spec, &context, link, &controls, &mut backoff).await,
            None => run_reverse(&spec, &context, &controls).await,
        };
        if let Err(error) = outcome {
            controls.pause(&error, &mut backoff).await;
        }
    }
}

async fn run_reverse(spec: &Spec, context: &Context, controls: &Controls) -> Result<()> {
    let reverse = reverse::configure(spec, context)?;
    reverse.run(controls.clone()).await?;
    if !controls.stop.is_cancelled() {
        controls.health.finished();
        controls.stop.cancelled().await;
    }
    Ok(())
}
