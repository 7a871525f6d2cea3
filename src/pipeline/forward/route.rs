//! A forward pipeline's configuration: the keys that all have, and its destination.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    ops::Range,
};

use wildmatch::WildMatch;

use super::window::Rules;
use crate::{
    backend::{self, Destination, Flow, Host, Order, Redactor, aliases},
    error::{Error, Result},
    format::{Encoder, Format},
    message::Message,
    pipeline::{Direction, Spec},
};

pub struct Route {
    pub destination: Box<dyn Destination>,
    pub redactor: Redactor,
    pub policy: Policy,
}

/// What is delivered, and how carefully.
#[derive(Debug, Clone, Default)]
pub struct Policy {
    pub batch_size: usize,
    pub strict: bool,
    pub block_on_reject: bool,
    /// More refusals than this with no success between them are the destination's fault.
    pub max_refusals: usize,
    pub wait_visible: bool,
    pub event_types: Option<Vec<WildMatch>>,
    /// Messages a second.
    pub rate_limit: Option<f64>,
    /// Ids that were committed before a start at `latest`, in ascending order.
    pub skip: Vec<Range<i64>>,
}

impl Route {
    /// Checks the configuration without touching the network. See `Encoder` for `replay`.
    pub fn configure(spec: &Spec, host: &Host, replay: i64) -> Result<Self> {
        let Direction::Forward {
            outbox_name,
            has_standby,
            ..
        } = &spec.direction
        else {
            let name = &spec.name;
            let message = format!("pipeline {name:?} reads a source, not an outbox");
            return Err(Error::config(message, "name a forward pipeline"));
        };
        let build = backend::find_sink(&spec.backend)?;
        let mut settings = aliases::sink_settings(&spec.backend, &spec.config, &host.secrets)?;
        let redactor = settings.redactor();

        // The database acts on these two.
        settings.text("consumer_group")?;
        settings.choice("start", &[("earliest", ()), ("latest", ())])?;
        let orderings = [("key", false), ("strict", true)];
        let on_reject = [("dead_letter", false), ("block", true)];
        let globs = |globs: Vec<String>| globs.iter().map(|glob| WildMatch::new(glob)).collect();
        let policy = Policy {
            batch_size: spec.batch_size,
            strict: settings.choice("ordering", &orderings)?.unwrap_or(false),
            block_on_reject: settings.choice("on_reject", &on_reject)?.unwrap_or(false),
            max_refusals: settings
                .number("max_refusals", 1..=1_000_000_000)?
                .unwrap_or(3),
            wait_visible: settings.flag("wait_visible")?.unwrap_or(*has_standby),
            event_types: settings.list("event_types")?.map(globs),
            rate_limit: settings.number("rate_limit", 0.001..=1e9)?,
            skip: Vec::new(),
        };
        if policy.event_types.as_ref().is_some_and(Vec::is_empty) {
            let expected = "at least one glob, such as [\"order.*\"]; an empty list would drop all";
            return Err(settings.invalid("event_types", expected));
        }
        let format = settings
            .choice("format", Format::NAMES)?
            .unwrap_or_default();
        let encoder = Encoder {
            format,
            router: backend::router::read(&mut settings, format)?,
            pipeline: spec.name.clone(),
            outbox: outbox_name.clone(),
            id_prefix: settings.text("id_prefix")?.unwrap_or_default(),
            replay,
        };
        let destination =
            build(&mut settings, encoder, host).map_err(|error| redactor.error(error))?;
        settings.finish()?;
        Ok(Self {
            destination,
            redactor,
            policy,
        })
    }
}

impl Policy {
    pub(super) fn rules(&self, flow: &Flow) -> Rules {
        Rules {
            overtake: flow.order == Order::Parallel,
            block_on_reject: self.block_on_reject,
        }
    }

    pub(super) fn skips(&self, message: &Message) -> bool {
        let id = message.id.0;
        let index = self.skip.partition_point(|ids| ids.end <= id);
        self.skip.get(index).is_some_and(|ids| ids.contains(&id))
    }

    pub(super) fn wants(&self, message: &Message) -> bool {
        let matches = |globs: &Vec<WildMatch>| {
            let event_type = message.meaning().event_type.unwrap_or_default();
            globs.iter().any(|glob| glob.matches(&event_type))
        };
        !self.skips(message) && self.event_types.as_ref().is_none_or(matches)
    }

    /// Messages that share a lane are sent one at a time. A collision only costs speed.
    pub(super) fn lane(&self, flow: &Flow, message: &Message) -> Option<u64> {
        match flow.order {
            Order::Total => None,
            // To block, what follows a refused message must not be in flight already.
            Order::Guarded if !self.strict && !self.block_on_reject => None,
            _ => self
                .order_key(message)
                .or(self.block_on_reject.then_some(0)),
        }
    }

    /// Messages that share it must arrive in order.
    pub(super) fn order_key(&self, message: &Message) -> Option<u64> {
        if self.strict {
            return Some(0);
        }
        let key = message.meaning().key?;
        let mut hasher = DefaultHasher::new();
        key.hash(&mut hasher);
        Some(hasher.finish())
    }
}
