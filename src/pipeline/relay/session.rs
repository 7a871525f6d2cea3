//! One unbroken stay with the database. The control connection holds every lock; when it or
//! another of the session's breaks, all that depended on them ends, and a new session starts afresh.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde::Deserialize;
use tokio::{
    sync::Notify,
    time::{Instant, sleep},
};
use tracing::info;

use super::{
    Relay, Trouble,
    fleet::Fleet,
    identity,
    ownership::{Member, Survey},
    sequencing::Sequencing,
};
use crate::{
    error::Result,
    ledger::{Table, live::Live, slot},
    pg::Connection,
    pipeline::{Link, Spec},
    schema,
};

/// How often a relay looks for locks that have come free. It is also the heartbeat.
const SURVEY_PERIOD: Duration = Duration::from_millis(400);
/// Readiness waits this long at most for the pipelines to connect, and looks more often meanwhile.
const STARTING: Duration = Duration::from_secs(3);
const STARTING_PERIOD: Duration = Duration::from_millis(25);
/// A relay that is frozen or cut off for this long loses its locks, and knows that it has.
const LEASE: Duration = Duration::from_secs(10);
/// Notifications announce changes. This catches those made with triggers off, as a restore does.
const CATALOG_PERIOD: Duration = Duration::from_secs(30);

/// Returns `Ok` once the relay has been stopped and has drained.
pub async fn run(relay: &Relay, fleet: &mut Fleet, trouble: &mut Trouble) -> Result<()> {
    let opening = Session::open(relay, fleet);
    let Some(opened) = relay.stop.run_until_cancelled(opening).await else {
        fleet.drain(relay.drain_timeout).await;
        return Ok(());
    };
    let mut session = opened?;
    let (link, deaf) = (session.link.clone(), session.listener.closed());
    let outcome = tokio::select! {
        biased;
        error = link.control.closed() => Err(error),
        error = link.table.lost() => Err(error),
        error = deaf => Err(error),
        outcome = session.work(fleet, trouble) => outcome,
    };
    // Tasks that are being aborted may hold the connection, and with it the locks, a little longer.
    link.control.close();
    outcome
}

/// What `tide_relay_config` has announced since it was last looked at.
#[derive(Default)]
struct News {
    catalog_changed: bool,
    retries: BTreeSet<String>,
}

impl News {
    /// Any role can notify, so a payload is only ever a reason to look.
    fn hear(&mut self, payload: &str) {
        #[derive(Deserialize)]
        struct Change {
            op: String,
            name: String,
        }
        match serde_json::from_str(payload) {
            Ok(Change { op, name }) if op == "RETRY" => drop(self.retries.insert(name)),
            _ => self.catalog_changed = true,
        }
    }
}

struct Session<'a> {
    relay: &'a Relay,
    link: Link,
    listener: Connection,
    member: Member,
    news: Arc<Mutex<News>>,
    catalog: Vec<Spec>,
    catalog_expires: Instant,
    standby_names: String,
    sequencing: Option<Sequencing>,
    owner: String,
    opened_at: Instant,
}

impl<'a> Session<'a> {
    async fn open(relay: &'a Relay, fleet: &Fleet) -> Result<Self> {
        let target = &relay.context.host.database;
        let control = target.connect("control").await?.with_deadline(Some(LEASE));
        target.refuse_pooler().await?;
        schema::check(&control).await?;

        // Not on the control connection: a backend that is blocked sending notifications to a
        // frozen relay never times out, and would keep the locks.
        let listener = target.connect("listener").await?.with_deadline(Some(LEASE));
        let (live, news) = (Live::default(), Arc::<Mutex<News>>::default());
        let scheduled = Arc::<Notify>::default();
        let listeners = (
            live.clone(),
            scheduled.clone(),
            news.clone(),
            fleet.changed.clone(),
        );
        listener.on_notification(move |channel, payload| match (channel, &listeners) {
            ("tide_outbox_new", (live, ..)) => live.announce(payload),
            ("tide_scheduled", (_, scheduled, ..)) => scheduled.notify_one(),
            (_, (.., news, changed)) => {
                news.lock().hear(payload);
                changed.notify_one();
            }
        });
        let listen = "LISTEN tide_relay_config; LISTEN tide_outbox_new; LISTEN tide_scheduled";
        listener.batch(listen).await?;
        // Losing a checkpoint in a crash only repeats messages, and a wait for a disk, a standby or
        // someone's open transaction here would cost every pipeline its lease.
        let setup = format!(
            "SET idle_session_timeout = {}; SET synchronous_commit = off; SET lock_timeout = 100",
            LEASE.as_millis()
        );
        control.batch(&setup).await?;

        let table = Table::connect(target).await?;
        let member = Member::join(control.clone(), &relay.context.relay_group).await?;
        info!(database = target.describe(), "connected");
        Ok(Self {
            relay,
            link: Link {
                control,
                table,
                live,
                scheduled,
            },
            listener,
            member,
            news,
            catalog: Vec::new(),
            catalog_expires: Instant::now(),
            standby_names: String::new(),
            sequencing: None,
            owner: identity(),
            opened_at: Instant::now(),
        })
    }

    async fn work(&mut self, fleet: &mut Fleet, trouble: &mut Trouble) -> Result<()> {
        let changed = fleet.changed.clone();
        while !self.relay.stop.is_cancelled() {
            self.step(fleet, trouble).await?;
            let period = match self.is_starting() {
                true => STARTING_PERIOD,
                false => SURVEY_PERIOD,
            };
            tokio::select! {
                () = self.relay.stop.cancelled() => {}
                () = changed.notified() => {}
                () = sleep(period) => {}
            }
        }

        info!("draining");
        self.relay.board.set_unready(Some("stopping".to_owned()));
        let control = self.link.control.clone();
        // Pipelines first: their last checkpoints wait for the ledger.
        let drain = async {
            fleet.drain(self.relay.drain_timeout).await;
            if let Some(sequencing) = self.sequencing.take() {
                sequencing.stop().await;
            }
        };
        let heartbeat = async {
            loop {
                sleep(SURVEY_PERIOD).await;
                control.batch("").await?;
            }
        };
        tokio::select! {
            () = drain => Ok(()),
            failed = heartbeat => failed,
        }
    }

    fn is_starting(&self) -> bool {
        self.opened_at.elapsed() < STARTING && self.relay.board.unready().is_some()
    }

    async fn step(&mut self, fleet: &mut Fleet, trouble: &mut Trouble) -> Result<()> {
        let survey = self.member.survey().await?;
        if survey.uses_wal {
            slot::check_standby_names(&survey.standby_names)?;
        }
        let news = std::mem::take(&mut *self.news.lock());
        if news.catalog_changed
            || Instant::now() >= self.catalog_expires
            || survey.standby_names != self.standby_names
        {
            // A half-open listener would otherwise go unnoticed.
            self.listener.batch("").await?;
            self.catalog = Spec::load_all(&self.link.control).await?;
            self.catalog.retain(|spec| spec.enabled);
            self.catalog_expires = Instant::now() + CATALOG_PERIOD;
            self.standby_names.clone_from(&survey.standby_names);
        }

        // The sequencer first: every pipeline waits for it.
        if let Some(ended) = self.sequencing.take_if(|it| it.has_ended()) {
            ended.outcome().await?;
        }
        if self.sequencing.is_none()
            && !survey.has_sequencer
            && slot::try_lock(&self.link.control).await?
        {
            let sequencing = Sequencing::start(self.relay, &self.link, trouble.has_worked);
            self.sequencing = Some(sequencing);
        }
        self.share_pipelines(&survey, fleet).await?;
        for name in &news.retries {
            fleet.ask_to_retry(name);
        }

        let unready = match &self.sequencing {
            Some(sequencing) => sequencing.unready(),
            None if survey.is_sequencing => None,
            None => Some("no relay is streaming the slot".to_owned()),
        };
        if unready.is_none() {
            trouble.is_over();
        }
        let is_starting = self.is_starting() && !fleet.have_all_started();
        let starting = is_starting.then(|| "starting the pipelines".to_owned());
        self.relay.board.set_unready(unready.or(starting));
        Ok(())
    }

    async fn share_pipelines(&mut self, survey: &Survey, fleet: &mut Fleet) -> Result<()> {
        let wanted: Vec<i32> = self.catalog.iter().map(|spec| spec.id).collect();
        let mut plan = survey.plan(&wanted);
        for id in plan.free {
            if plan.room > 0 && self.member.try_lock(id).await? {
                plan.keep.insert(id);
                plan.room -= 1;
            }
        }

        let is_mine = |id| plan.keep.contains(&id);
        let catalog = self.catalog.iter();
        let to_run = catalog.filter(|spec| is_mine(spec.id) || spec.runs_on_every_relay());
        let to_run: Vec<&Spec> = to_run.collect();
        fleet.reconcile(&to_run, &self.link);
        for id in survey.mine.difference(&plan.keep) {
            // Hand a pipeline over only once it has stored its last checkpoint.
            if !fleet.has(*id) || to_run.iter().any(|spec| spec.id == *id) {
                self.member.unlock(*id).await?;
            }
        }
        fleet.report(&self.link.control, &self.owner, is_mine).await
    }
}
