//! How the relay and each of its pipelines is doing.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
};

use parking_lot::Mutex;
use tracing::{error, info, warn};

use super::Meters;
use crate::{
    backend::Redactor,
    error::{Error, Fault},
    text::printable,
};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Starting,
    Running,
    /// The other end is away.
    Retrying,
    /// Held by a refused message, as `on_reject: block` asks.
    Blocked,
    Misconfigured,
    /// Its input has ended.
    Finished,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Running => "running",
            Self::Retrying => "retrying",
            Self::Blocked => "blocked",
            Self::Misconfigured => "misconfigured",
            Self::Finished => "finished",
        }
    }

    pub fn is_healthy(self) -> bool {
        matches!(self, Self::Starting | Self::Running | Self::Finished)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    pub state: State,
    /// What is wrong now, with its fix and without secrets.
    pub error: Option<String>,
    /// The order that holds it back: `keyless`, `key` or `strict`.
    pub limit: Option<&'static str>,
}

/// One pipeline's voice. It logs changes, so a long outage is one line and not thousands.
#[derive(Clone)]
pub struct Health(Arc<Pipeline>);

struct Pipeline {
    name: String,
    direction: &'static str,
    meters: Meters,
    report: Mutex<Report>,
    redactor: Mutex<Redactor>,
}

impl Health {
    pub fn meters(&self) -> &Meters {
        &self.0.meters
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn direction(&self) -> &'static str {
        self.0.direction
    }

    pub fn report(&self) -> Report {
        self.0.report.lock().clone()
    }

    pub fn hide_secrets(&self, redactor: Redactor) {
        *self.0.redactor.lock() = redactor;
    }

    /// An error as it may be logged and stored.
    pub fn describe(&self, error: &Error) -> String {
        printable(&self.0.redactor.lock().text(&error.to_string())).into_owned()
    }

    /// Cheap enough to call for every batch.
    pub fn working(&self) {
        let mut report = self.0.report.lock();
        if report.state != State::Running {
            if report.error.take().is_some() {
                info!(pipeline = self.name(), "working again");
            }
            report.state = State::Running;
        }
    }

    pub fn failing(&self, error: &Error) {
        self.meters().errors.increment(1);
        let failing = Report {
            state: match error.fault() {
                Fault::Outage => State::Retrying,
                Fault::Message | Fault::Batch => State::Blocked,
                Fault::Config => State::Misconfigured,
            },
            error: Some(self.describe(error)),
            limit: None,
        };
        if std::mem::replace(&mut *self.0.report.lock(), failing.clone()) == failing {
            return;
        }
        let (pipeline, text) = (self.name(), failing.error.unwrap_or_default());
        match failing.state {
            State::Retrying => warn!(pipeline, "retrying: {text}"),
            state => error!(pipeline, "{}: {text}", state.name()),
        }
    }

    pub fn set_limit(&self, limit: Option<&'static str>) {
        self.0.report.lock().limit = limit;
    }

    pub fn finished(&self) {
        *self.0.report.lock() = Report {
            state: State::Finished,
            ..Report::default()
        };
    }
}

/// The relay as a whole.
#[derive(Clone)]
pub struct Board(Arc<Mutex<Relay>>);

struct Relay {
    unready: Option<String>,
    is_sequencer: bool,
    pipelines: BTreeMap<String, Weak<Pipeline>>,
}

impl Default for Board {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Relay {
            unready: Some("starting".to_owned()),
            is_sequencer: false,
            pipelines: BTreeMap::new(),
        })))
    }
}

impl Board {
    /// The pipeline stays on the board for as long as its `Health` lives.
    pub fn add(&self, name: &str, direction: &'static str) -> Health {
        let pipeline = Arc::new(Pipeline {
            name: name.to_owned(),
            direction,
            meters: Meters::new(name, direction),
            report: Mutex::default(),
            redactor: Mutex::default(),
        });
        let pipelines = &mut self.0.lock().pipelines;
        pipelines.retain(|_, pipeline| pipeline.strong_count() > 0);
        pipelines.insert(name.to_owned(), Arc::downgrade(&pipeline));
        Health(pipeline)
    }

    pub fn pipelines(&self) -> Vec<Health> {
        let relay = self.0.lock();
        let alive = relay.pipelines.values().filter_map(Weak::upgrade);
        alive.map(Health).collect()
    }

    /// Why the relay is not ready; `None` when it is.
    pub fn unready(&self) -> Option<String> {
        self.0.lock().unready.clone()
    }

    pub fn set_unready(&self, reason: Option<String>) {
        self.0.lock().unready = reason;
    }

    pub fn is_sequencer(&self) -> bool {
        self.0.lock().is_sequencer
    }

    pub fn set_sequencer(&self, is_sequencer: bool) {
        self.0.lock().is_sequencer = is_sequencer;
    }
}
