use super::*;
use crate::{
    message::{Message, Position},
    pipeline::forward::window::{Lane, Rules},
};

/// Messages numbered like their tickets, sent one at a time.
struct Line {
    window: Window,
    failures: Failures,
    delivered: Vec<Ticket>,
    /// Each with whether it used up an attempt.
    parked: Vec<(Ticket, bool)>,
    pauses: usize,
}

impl Line {
    fn of(lanes: impl IntoIterator<Item = Lane>, payload: &str) -> Self {
        let rules = Rules {
            overtake: false,
            block_on_reject: false,
        };
        let mut window = Window::new(rules, Position(0));
        for (number, lane) in (1..).zip(lanes) {
            window.push(Message::sample(number, "{}", payload).into(), lane);
        }
        Self {
            window,
            failures: Failures::new(),
            delivered: Vec::new(),
            parked: Vec::new(),
            pauses: 0,
        }
    }

    /// Until all is settled, or there have been so many pauses.
    fn run(&mut self, pauses: usize, fails: impl Fn(Ticket) -> bool) {
        while !self.window.is_empty() && self.pauses < pauses {
            let (window, failures) = (&mut self.window, &mut self.failures);
            let setbacks = if failures.due(window).is_some() {
                let verdict = failures.judge(window);
                self.pauses += usize::from(verdict.outage.is_some());
                failures.rest_alone(Duration::default);
                verdict.setbacks
            } else {
                let ticket = window.take(1, &mut Vec::new())[0];
                if fails(ticket) {
                    Vec::from_iter(failures.failed(window, ticket, Error::outage("500"), false))
                } else {
                    let batch = window.batch_of(ticket);
                    window.finish(ticket);
                    self.delivered.push(ticket);
                    failures.delivered(window, batch)
                }
            };
            for setback in setbacks {
                for ticket in self.window.withdraw(setback.ticket) {
                    self.parked.push((ticket, setback.is_own));
                    self.window.finish(ticket);
                }
            }
        }
    }
}

#[test]
fn a_message_that_fails_around_a_success_is_parked_with_its_key_and_nothing_pauses() {
    let mut line = Line::of([0, 0, 1, 0, 1].map(Lane::Key), "1");
    line.run(1, |ticket| ticket == 0);
    assert_eq!(line.parked, [(0, true), (1, true), (3, true)]);
    assert_eq!((line.delivered, line.pauses), (vec![2, 4], 0));
}

#[test]
fn an_outage_parks_nothing_and_afterwards_the_order_is_as_it_was() {
    for lane in [|n| Lane::Key(n % 20), |_| Lane::Keyless] {
        let mut line = Line::of((0..200).map(lane), "1");
        line.run(10, |_| true);
        line.run(11, |_| false);
        assert_eq!(line.parked, []);
        assert_eq!(line.delivered.len(), 200);
        let key = |ticket: &Ticket| format!("{:?}", lane(*ticket));
        let mut by_key = line.delivered.clone();
        by_key.sort_by_key(key);
        assert!(by_key.is_sorted_by_key(|ticket| (key(ticket), *ticket)));
    }
}

#[test]
fn a_long_row_of_failing_keys_is_passed_and_then_parked() {
    let mut line = Line::of((0..101).map(Lane::Key), "1");
    line.run(10, |ticket| ticket < 100);
    assert_eq!((line.parked.len(), line.delivered), (100, vec![100]));
}

#[test]
fn a_recovery_is_noticed_when_the_oldest_are_bad_and_all_have_been_tried() {
    let mut line = Line::of((0..10).map(Lane::Key), "1");
    line.run(4, |_| true);
    line.run(8, |ticket| ticket < 4);
    assert_eq!((line.parked.len(), line.delivered.len()), (4, 6));
}

#[test]
fn keys_that_fill_the_window_are_parked_without_using_an_attempt_and_many_only_after_a_while() {
    let large = "1".repeat(100_000);
    let mut few = Line::of((0..40).map(|n| Lane::Key(n % 2)), &large);
    few.run(10, |_| true);
    assert_eq!(few.parked.len(), 40);
    assert!(few.parked.iter().all(|(_, is_own)| !is_own));

    let mut many = Line::of((0..40).map(|n| Lane::Key(n % 20)), &large);
    many.run(PATIENT_ROUNDS, |_| true);
    assert_eq!(many.parked, []);
    many.run(PATIENT_ROUNDS + 1, |_| true);
    assert_eq!(many.parked.len(), 40);
    assert!(many.parked.iter().all(|(_, is_own)| !is_own));
}
