//! What is stuck, why, and what to type.

use super::{Group, Inbox, Notice, Overdue, Pipeline, Slot, Status};
use crate::operate::{
    Finding, Level,
    words::{bytes, count, shell, span},
};

/// A healthy pipeline whose oldest message has waited this long is falling behind.
const BEHIND_SECONDS: f64 = 60.0;

impl Status {
    pub(super) fn find_problems(&self) -> Vec<Finding> {
        let mut found = vec![self.slot.finding(), self.relay_finding()];
        found.extend(self.breaches.clone());
        found.extend(self.table_faults.clone());
        let pipelines = self.pipelines.iter();
        found.extend(pipelines.filter_map(|pipeline| pipeline.problem(&self.slot)));
        found.extend(self.pipelines.iter().filter_map(Pipeline::parked_finding));
        found.extend(self.overdue.iter().map(Overdue::finding));
        found.extend(self.consumer_groups.iter().filter_map(Group::problem));
        found.extend(self.inboxes.iter().map(Inbox::finding));
        found.extend(self.notices.iter().map(Notice::finding));
        found.push(self.dead_letter_finding());
        found.retain(|finding| finding.level > Level::Skipped);
        found.sort_by_key(|finding| std::cmp::Reverse(finding.level));
        found
    }

    pub fn relay_finding(&self) -> Finding {
        let fix = "start one: `pg-tide stream`";
        match (self.slot.relays, self.undelivered) {
            (0, 0) => Finding::warning("relay", "no relay is running", fix),
            (0, waiting) => {
                let waiting = count(waiting, "message");
                let message = format!("no relay is running, with {waiting} waiting");
                Finding::failed("relay", message, fix)
            }
            (relays, _) => Finding::ok("relay", count(relays, "relay") + " running"),
        }
    }

    pub fn dead_letter_finding(&self) -> Finding {
        match self.dead_letters {
            0 => Finding::ok("dead_letters", "none"),
            letters => Finding::warning(
                "dead_letters",
                count(letters, "dead letter") + " unresolved",
                "see why with `pg-tide dlq list`, remove the cause, then `pg-tide dlq retry --all`",
            ),
        }
    }
}

impl Slot {
    pub fn finding(&self) -> Finding {
        let name = &self.name;
        if !self.is_wanted() {
            return match self.state.as_str() {
                "missing" => Finding::ok("slot", "none: messages are sequenced from the table"),
                _ => Finding::warning(
                    "slot",
                    format!("slot {name} is not used, and keeps WAL"),
                    "`pg-tide slot drop`",
                ),
            };
        }
        if let Some(pid) = self.active_pid.filter(|_| !self.has_sequencer) {
            return Finding::failed(
                "slot",
                format!("slot {name} is held by backend {pid}, which is no running relay"),
                format!("stop that program, or: SELECT pg_terminate_backend({pid});"),
            );
        }
        if !self.is_sound {
            let cause = match self.state.as_str() {
                "missing" => "is missing",
                "invalid" => "has been invalidated",
                _ => "does not match the ledger or the publication",
            };
            if self.has_sequencer && self.source == "table" {
                return Finding::warning(
                    "slot",
                    format!("slot {name} {cause}; messages are sequenced from the table meanwhile"),
                    "a relay is replacing it; its log and `pg-tide doctor` say what it waits for",
                );
            }
            let fix = "run `pg-tide slot repair`, or start a relay; no message is lost";
            return Finding::failed("slot", format!("slot {name} {cause}"), fix);
        }

        if self.relays > 0 && self.active_pid.is_none() {
            let message = format!("no relay is streaming slot {name}, though one is running");
            let fix = "if this lasts, the relays' logs and `pg-tide doctor` say why";
            return Finding::warning("slot", message, fix);
        }

        let retained = self.retained_bytes.unwrap_or(0);
        let mut message = format!("{name} is {} and retains {}", self.state, bytes(retained));
        let Some(headroom) = self.headroom_bytes else {
            return Finding::ok("slot", message);
        };
        message += &format!(", with room for {} more", bytes(headroom));
        if headroom >= retained / 4 {
            return Finding::ok("slot", message);
        }
        let fix = "keep a relay running and end long transactions, or raise max_slot_wal_keep_size";
        Finding::warning("slot", message, fix)
    }
}

impl Group {
    /// What it holds back because nothing polls it.
    pub fn idle_finding(&self) -> Option<Finding> {
        let (name, outbox, held) = (&self.name, &self.outbox, self.holds_back.as_deref()?);
        let (waiting, literal) = (count(self.lag, "message"), crate::pg::quote_literal(name));
        let message = format!(
            "nothing polls consumer group {name:?}, which has {waiting} waiting and holds back the {held} of outbox {outbox:?}"
        );
        let fix = format!(
            "run its consumers, name it as a pipeline's \"consumer_group\", or: SELECT tide.drop_consumer_group({literal});"
        );
        Some(match held {
            "publishers" => Finding::failed("retention", message, fix),
            _ => Finding::warning("retention", message, fix),
        })
    }

    fn problem(&self) -> Option<Finding> {
        if self.holds_back.is_some() {
            return self.idle_finding();
        }
        let (name, age) = (&self.name, span(self.lag_seconds));
        let message = format!("consumer group {name:?} is {age} behind");
        let fix = "start or check its workers, or retire it with tide.drop_consumer_group";
        (self.lag_seconds > BEHIND_SECONDS).then(|| Finding::warning("group", message, fix))
    }
}

impl Pipeline {
    pub fn title(&self) -> String {
        match self.relay_group.as_deref() {
            None | Some("default") => format!("pipeline {:?}", self.name),
            Some(group) => format!("pipeline {:?} of relay group {group:?}", self.name),
        }
    }

    pub fn parked_finding(&self) -> Option<Finding> {
        let (keys, messages) = (
            count(self.parked_keys, "key"),
            count(self.parked_messages, "message"),
        );
        let cause = self.parked_error.as_ref().map(|error| format!(": {error}"));
        let message = format!(
            "{} has parked {keys}, with {messages}{}",
            self.title(),
            cause.unwrap_or_default()
        );
        let fix = format!(
            "`pg-tide parked` lists them; remove the cause, and wait or `pg-tide parked retry {}`",
            shell(&self.name)
        );
        (self.parked_keys > 0).then(|| Finding::warning("parked", message, fix))
    }

    fn order_finding(&self) -> Option<Finding> {
        let (order, fix) = match self.limited_by.as_deref()? {
            "keyless" => (
                "the order of messages without a key",
                "give them a \"key\" header, or set \"keyless\": \"parallel\" if their order does not matter",
            ),
            "strict" => (
                "its strict ordering",
                "set \"ordering\": \"key\" if order within a key is enough",
            ),
            _ => (
                "the order within a few busy keys",
                "use finer keys, or make the destination answer sooner",
            ),
        };
        let (title, age) = (self.title(), self.lag_seconds.filter(|age| *age > 1.0)?);
        let message = format!(
            "{title} is {} behind, at {}/s: {order} limits it",
            span(age),
            self.rate
        );
        Some(Finding::warning("order", message, fix))
    }

    /// What its relay has reported, or the lack of a relay that no other finding covers.
    pub fn problem(&self, slot: &Slot) -> Option<Finding> {
        let (title, state) = (self.title(), self.state.as_str());
        let fallback = match state {
            "retrying" => "bring the other end back; the relay retries by itself",
            "blocked" => {
                "make the destination take the message, or pass it with `pg-tide offsets reset`"
            }
            "misconfigured" => "correct the pipeline's config; `pg-tide doctor` checks it",
            "unowned" if slot.relays > 0 => {
                let group = shell(self.relay_group.as_deref()?);
                let fix = format!(
                    "start a relay with --relay-group-id {group}, or retire the group: \
                     `pg-tide offsets forget {group}`"
                );
                return Some(Finding::warning("pipeline", title + " has no relay", fix));
            }
            "running" if self.limited_by.is_some() => return self.order_finding(),
            // Then the age is that of a parked message, which has its own finding.
            "running" if self.parked_keys > 0 => return None,
            "running" => {
                let age = self.lag_seconds.filter(|age| *age > BEHIND_SECONDS)?;
                let message = format!("{title} is {} behind, at {}/s", span(age), self.rate);
                let fix = "if the lag does not fall, check its rate_limit and ordering, and the \
                           destination's speed";
                return Some(Finding::warning("pipeline", message, fix));
            }
            _ => return None,
        };
        let error = self.last_error.as_deref().unwrap_or_default();
        let with_fix = error
            .strip_suffix(')')
            .and_then(|e| e.split_once(" (fix: "));
        let (cause, fix) = with_fix.unwrap_or((error, fallback));
        let message = format!("{title} is {state}: {cause}");
        Some(Finding::failed("pipeline", message, fix))
    }
}
