//! Which backend passes which suite. A new backend adds a fixture and one line.

use super::{ends::*, servers::*};

macro_rules! tests {
    ($fixture:ty, $suite:ident: $($test:ident),+) => {$(
        #[tokio::test]
        async fn $test() {
            crate::backends::$suite::$test::<$fixture>().await
        }
    )+};
}

macro_rules! conform {
    ($name:ident, $fixture:ident: $($role:ident)+) => {
        mod $name {
            $(conform!(@$role super::$fixture);)+
        }
    };
    (@sink $fixture:ty) => {
        tests!($fixture, sinks: messages_arrive_once_unchanged_and_in_order);
    };
    (@remote $fixture:ty) => {
        tests!($fixture, sinks: an_outage_shows_loses_nothing_and_dead_letters_nothing);
    };
    (@fixed_limit $fixture:ty) => {
        tests!($fixture, sinks: an_oversized_message_is_dead_lettered_alone);
    };
    (@limit $fixture:ty) => {
        tests!($fixture, sinks: an_oversized_message_arrives_when_retried_under_a_higher_limit);
        tests!($fixture, refusals: a_backlog_above_a_wrong_limit_waits_and_is_not_dead_lettered);
    };
    (@counting $fixture:ty) => {
        tests!($fixture, holds:
            a_message_that_waits_for_the_inbox_is_not_handed_back,
            nothing_is_taken_while_the_inbox_is_gone_and_doctor_names_the_limit);
    };
    (@source $fixture:ty) => {
        tests!($fixture, sources:
            each_event_id_is_stored_once_unchanged_and_in_order,
            a_bad_body_is_dead_lettered_alone_and_twins_without_ids_stay_two);
    };
    (@link $fixture:ty) => {
        tests!($fixture, round_trip:
            kills_and_cuts_leave_each_message_once_and_in_order,
            every_format_gives_the_same_rows,
            every_format_carries_bytes_and_tombstones);
    };
    (@broker $fixture:ty) => {
        conform!(@sink $fixture);
        conform!(@remote $fixture);
        conform!(@source $fixture);
        conform!(@link $fixture);
        tests!($fixture, redelivery:
            unacknowledged_messages_come_first_after_a_restart,
            a_lost_broker_is_an_outage_in_both_directions);
    };
}

conform!(inbox, Inbox: sink remote);
conform!(kafka, Kafka: broker limit);
conform!(nats, Nats: broker limit counting);
conform!(rabbitmq, RabbitMq: broker fixed_limit counting);
conform!(redis, Redis: broker);
conform!(sqs, Sqs: broker limit counting);
conform!(stdin, Stdin: source);
conform!(stdout, Stdout: sink);
conform!(webhook_sink, Endpoint: sink remote);
conform!(webhook_source, Webhook: source link);
