use super::*;

/// Message n has position n, ticket n - 1, and the nth key.
fn window(overtake: bool, keys: &[u64]) -> Window {
    let rules = Rules {
        overtake,
        block_on_reject: false,
    };
    let mut window = Window::new(rules, Position(0));
    for (number, key) in (1..).zip(keys) {
        window.push(Message::sample(number, "{}", "1").into(), Lane::Key(*key));
    }
    window
}

fn take(window: &mut Window) -> Vec<Ticket> {
    window.take(100, &mut Vec::new())
}

fn deliver(window: &mut Window, ticket: Ticket) {
    assert!(matches!(window.settle(ticket, Ok(())), Settled::Delivered));
    window.finish(ticket);
}

#[test]
fn the_checkpoint_moves_only_over_a_finished_prefix() {
    let mut window = window(false, &[1, 2, 3]);
    take(&mut window);
    deliver(&mut window, 1);
    assert_eq!(window.finished(), Position(0));
    deliver(&mut window, 0);
    assert_eq!(window.finished(), Position(2));
}

#[test]
fn a_busy_key_stops_the_line_unless_others_may_overtake() {
    let mut in_order = window(false, &[1, 1, 2]);
    assert_eq!(take(&mut in_order), [0]);
    deliver(&mut in_order, 0);
    assert_eq!(take(&mut in_order), [1, 2]);

    let mut parallel = window(true, &[1, 1, 2]);
    assert_eq!(take(&mut parallel), [0, 2]);
    deliver(&mut parallel, 0);
    assert_eq!(take(&mut parallel), [1]);
}

#[test]
fn a_refused_message_holds_its_key_until_it_is_dead_lettered() {
    let mut window = window(false, &[1, 1]);
    take(&mut window);
    let settled = window.settle(0, Err(Error::rejected("too large")));
    assert!(matches!(settled, Settled::Refused(_)));
    assert_eq!(
        (take(&mut window), window.finished()),
        (vec![], Position(0))
    );
    window.finish(0);
    assert_eq!(take(&mut window), [1]);
}

#[test]
fn messages_blamed_together_are_sent_alone_to_find_the_culprit() {
    let mut window = window(false, &[1, 2, 3]);
    let blame = || Err(Error::new(Fault::Batch, "too large"));
    for ticket in window.take(2, &mut Vec::new()) {
        assert!(matches!(window.settle(ticket, blame()), Settled::Failed(_)));
    }
    window.rewind();
    assert_eq!((take(&mut window), take(&mut window)), (vec![0], vec![]));
    deliver(&mut window, 0);
    assert_eq!(take(&mut window), [1]);
    assert!(matches!(window.settle(1, blame()), Settled::Refused(_)));
    assert_eq!(take(&mut window), [2]);
}

#[test]
fn closing_keeps_the_unsent_messages_that_others_have_passed() {
    let mut window = window(true, &[1, 1, 2, 1]);
    assert_eq!(take(&mut window), [0, 2]);
    window.close();
    for ticket in [2, 0] {
        deliver(&mut window, ticket);
    }
    assert_eq!(take(&mut window), [1]);
    deliver(&mut window, 1);
    assert_eq!((window.is_empty(), window.finished()), (true, Position(3)));
}

#[test]
fn one_batch_without_keys_is_in_flight_at_a_time_and_keys_pass_it() {
    let mut window = window(true, &[]);
    for (number, lane) in (1..).zip([Lane::Keyless, Lane::Keyless, Lane::Keyless, Lane::Key(1)]) {
        window.push(Message::sample(number, "{}", "1").into(), lane);
    }
    assert_eq!(window.take(2, &mut Vec::new()), [0, 1]);
    assert_eq!(take(&mut window), [3]);
    deliver(&mut window, 0);
    assert_eq!(
        (take(&mut window), window.held_back(0)),
        (vec![], Some(Lane::Keyless))
    );
    deliver(&mut window, 1);
    assert_eq!(take(&mut window), [2]);
}
