use std::cell::Cell;

use super::*;
use crate::{
    message::{Message, Position},
    pipeline::forward::window::{Lane, Rules},
};

/// Messages numbered like their tickets, and what has become of them.
struct Line {
    window: Window,
    refusals: Refusals,
    keys: u64,
    pushed: u64,
    delivered: Vec<Ticket>,
    buried: Vec<Ticket>,
}

impl Line {
    fn of(count: usize) -> Self {
        Self::with_keys(count, 1)
    }

    fn with_keys(count: usize, keys: u64) -> Self {
        let rules = Rules {
            overtake: false,
            block_on_reject: false,
        };
        let mut line = Self {
            window: Window::new(rules, Position(0)),
            refusals: Refusals::new(3),
            keys,
            pushed: 0,
            delivered: Vec::new(),
            buried: Vec::new(),
        };
        (0..count).for_each(|_| line.push("1"));
        line
    }

    fn push(&mut self, payload: &str) {
        let message = Message::sample(self.pushed as i64 + 1, "{}", payload);
        self.window
            .push(message.into(), Lane::Key(self.pushed % self.keys));
        self.pushed += 1;
    }

    /// Runs until all is settled, which returns true, or until a pause.
    fn round(&mut self, refusal: impl Fn(Ticket) -> Option<Error>) -> bool {
        while !self.window.is_empty() {
            let (window, refusals) = (&mut self.window, &mut self.refusals);
            let condemned = if refusals.due(window).is_some() {
                let Ok(condemned) = refusals.judge(window) else {
                    return false;
                };
                condemned
            } else {
                let ticket = window.take(1, &mut Vec::new())[0];
                window.settle(ticket, refusal(ticket).map_or(Ok(()), Err));
                let key = Some(ticket % self.keys);
                match refusal(ticket) {
                    Some(error) => refusals.refused(window, ticket, key, error),
                    None => {
                        self.delivered.push(ticket);
                        window.finish(ticket);
                        refusals.delivered(ticket, || key)
                    }
                }
            };
            for (ticket, _) in condemned {
                self.buried.push(ticket);
                window.finish(ticket);
            }
        }
        true
    }
}

fn refusing(is_bad: impl Fn(Ticket) -> bool) -> impl Fn(Ticket) -> Option<Error> {
    move |ticket| is_bad(ticket).then(|| Error::rejected("400"))
}

#[tokio::test(start_paused = true)]
async fn a_lone_bad_message_is_buried_with_or_without_a_successor() {
    let mut line = Line::of(4);
    assert!(line.round(refusing(|ticket| ticket % 2 == 1)));
    assert_eq!((line.delivered, line.buried), (vec![0, 2], vec![1, 3]));
}

#[tokio::test(start_paused = true)]
async fn a_backlog_outlasts_a_wrong_secret_whole_and_in_order() {
    for rounds in [1, 3, 20] {
        let mut line = Line::of(300);
        (0..rounds).for_each(|_| assert!(!line.round(refusing(|_| true))));
        assert!(line.round(refusing(|_| false)));
        assert_eq!(line.delivered, Vec::from_iter(0..300));
    }
}

#[tokio::test(start_paused = true)]
async fn a_bad_message_at_the_head_of_such_a_backlog_is_buried_alone() {
    let mut line = Line::of(300);
    (0..5).for_each(|_| assert!(!line.round(refusing(|_| true))));
    assert!(line.round(refusing(|ticket| ticket == 0)));
    assert_eq!(line.delivered, Vec::from_iter(1..300));
}

#[tokio::test(start_paused = true)]
async fn a_secret_that_is_mended_within_a_round_costs_no_message() {
    for keys in [1, 7, 100] {
        let mut line = Line::with_keys(300, keys);
        (0..3).for_each(|_| assert!(!line.round(refusing(|_| true))));
        let is_mended = Cell::new(false);
        assert!(line.round(refusing(|ticket| {
            is_mended.set(is_mended.get() || ticket == 105);
            !is_mended.get()
        })));
        assert!(line.buried.is_empty());
        // Only the message that found it out is ahead of its turn.
        assert_eq!(line.delivered.remove(0), 105);
        assert_eq!(line.delivered, Vec::from_iter((0..105).chain(106..300)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_trickle_of_refusals_becomes_a_run() {
    let mut line = Line::of(0);
    let settled = [(); 5].map(|()| {
        line.push("1");
        line.round(refusing(|_| true))
    });
    assert_eq!(settled, [true, true, true, false, false]);
    assert!(line.round(refusing(|_| false)));
    assert_eq!((line.delivered, line.buried), (vec![3, 4], vec![0, 1, 2]));
}

#[tokio::test(start_paused = true)]
async fn a_row_of_bad_messages_is_buried_once_a_later_one_gets_through() {
    for keys in [1, 7, 200] {
        let mut line = Line::with_keys(102, keys);
        assert!((0..10).any(|_| line.round(refusing(|ticket| ticket < 100))));
        line.buried.sort();
        assert_eq!(line.delivered, [100, 101]);
        assert_eq!(line.buried, Vec::from_iter(0..100));
    }
}

#[tokio::test(start_paused = true)]
async fn oversized_messages_that_fill_the_window_are_buried_and_others_are_kept() {
    let mut line = Line::of(0);
    (0..5).for_each(|_| line.push(&"1".repeat(1 << 20)));
    assert!(!line.round(refusing(|_| true)));
    assert!(!line.round(refusing(|_| true)));
    assert!(line.buried.is_empty());
    line.round(|_| Some(Error::rejected("413").about_size()));
    assert_eq!(line.buried, [0, 1, 2, 3]);
}
