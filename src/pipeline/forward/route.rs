//! A forward pipeline's configuration: the keys that all have, and its destination.

use std::{ops::Range, sync::Arc};

use siphasher::sip::SipHasher13;
use wildmatch::WildMatch;

use super::{
    patience::Patience,
    window::{Lane, Rules},
};
use crate::{
    backend::{self, Destination, Flow, Host, Order, Redactor, aliases},
    error::{Error, Result},
    format::{Encoder, Format},
    ledger::Positions,
    message::{Message, MessageId},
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
    /// Leaves out all other positions.
    pub only: Option<Arc<Positions>>,
    /// Messages without a key race each other where the sink allows it.
    pub keyless_is_parallel: bool,
    /// A failing message holds up all the rest, as where there is nowhere to park it.
    pub never_parks: bool,
    pub patience: Patience,
}

impl Route {
    /// Checks the configuration without touching the network. See `Encoder` for `replay`.
    pub fn configure(spec: &Spec, host: &Host, replay: i64) -> Result<Self> {
        let Direction::Forward {
            outbox_name,
            has_standby,
            keyless_is_parallel,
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
        let keyless = [("ordered", false), ("parallel", true)];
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
            keyless_is_parallel: settings
                .choice("keyless", &keyless)?
                .unwrap_or(*keyless_is_parallel),
            patience: Patience::read(&mut settings)?,
            ..Policy::default()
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
            || (self.only.as_ref()).is_some_and(|only| !only.contains(message.position))
    }

    pub(super) fn wants(&self, message: &Message) -> bool {
        let matches = |globs: &Vec<WildMatch>| {
            let event_type = message.meaning().event_type.unwrap_or_default();
            globs.iter().any(|glob| glob.matches(&event_type))
        };
        !self.skips(message) && self.event_types.as_ref().is_none_or(matches)
    }

    /// Whether a failing key waits alone.
    pub(super) fn parks(&self, flow: &Flow) -> bool {
        !(self.strict || self.block_on_reject || self.never_parks || flow.order == Order::Total)
    }

    /// How many messages the sink can have in flight.
    pub(super) fn capacity(&self, flow: &Flow) -> usize {
        (self.batch_size.min(flow.max_batch)).saturating_mul(flow.max_batches_in_flight)
    }

    /// With `is_careful`, a sink's own guard of the order is not relied on.
    pub(super) fn lane(&self, flow: &Flow, is_careful: bool, message: &Message) -> Lane {
        // To block, what follows a refused message must not be in flight already.
        let is_guarded = !(is_careful || self.strict || self.block_on_reject);
        if flow.order == Order::Total || flow.order == Order::Guarded && is_guarded {
            return Lane::Free;
        }
        let races = flow.order == Order::Parallel && flow.receiver_keeps_order;
        match self.order_key(message) {
            Some(key) => Lane::Key(key),
            None if self.block_on_reject => Lane::Key(0),
            None if races && !self.keyless_is_parallel => Lane::Keyless,
            None => Lane::Free,
        }
    }

    /// Messages that share it must arrive in order.
    pub(super) fn order_key(&self, message: &Message) -> Option<u64> {
        match self.strict {
            true => Some(0),
            false => key_hash(message),
        }
    }
}

/// Parked keys are stored under it, so it is the same in every release.
pub(super) fn stable_hash(bytes: &[u8]) -> u64 {
    SipHasher13::new().hash(bytes)
}

/// Two keys that share one wait for each other, which costs only time.
pub(super) fn key_hash(message: &Message) -> Option<u64> {
    Some(stable_hash(message.meaning().key?.as_bytes()))
}

/// Where a message without a key is parked.
pub(super) fn lane_of_keyless(id: MessageId) -> u64 {
    SipHasher13::new_with_keys(1, 0).hash(&id.0.to_be_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hashes_that_parked_keys_are_stored_under_never_change() {
        let key = key_hash(&Message::sample(1, r#"{"key": "order-7"}"#, "1"));
        assert_eq!(key, Some(7_316_114_294_436_611_852));
        assert_eq!(lane_of_keyless(MessageId(7)), 16_025_397_643_065_322_595);
    }
}
