//! Every backend against its real server, or the stand-in that its page under `docs/` names.

mod access;
mod direct;
mod kafka;
mod nats;
mod rabbitmq;
mod redelivery;
mod redis;
pub mod servers;
mod sqs;

/// One test for each of a suite's functions, given the fixture that it is generic over.
macro_rules! suite {
    ($module:ident, $fixture:ty: $($test:ident),+) => {$(
        #[tokio::test]
        async fn $test() {
            crate::backends::$module::$test::<$fixture>().await
        }
    )+};
}

macro_rules! conform {
    ($name:ident: $fixture:ident, $($role:ident),+) => {
        mod $name {
            use crate::backends::servers::$fixture;
            $(conform!(@$role $fixture);)+
        }
    };
    (@broker $fixture:ty) => {
        suite!(redelivery, $fixture:
            unacknowledged_messages_come_first_after_a_restart,
            a_lost_broker_is_an_outage_in_both_directions);
    };
}

mod conformance {
    conform!(kafka: Kafka, broker);
    conform!(nats: Nats, broker);
    conform!(rabbitmq: RabbitMq, broker);
    conform!(redis: Redis, broker);
    conform!(sqs: Sqs, broker);
}
