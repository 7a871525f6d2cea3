//! The forward driver: from an outbox to a sink.

mod driver;
mod failures;
mod pace;
mod parking;
mod patience;
mod progress;
mod refusals;
mod route;
mod stored;
mod tally;
mod window;

pub use driver::Delivery;
pub use patience::Patience;
pub use progress::{Change, Checkpoint, DeadLetter, Due, Failure, Progress};
pub use route::{Policy, Route};
pub use window::{Origin, Parcel, Place};

use super::{Backoff, Context, Controls, Direction, Link, Spec};
use crate::{
    error::Result,
    ledger::{live::Cursor, reader::Reader},
};

/// Runs the pipeline from its stored checkpoint until it is stopped or must start again.
pub(super) async fn run(
    spec: &Spec,
    context: &Context,
    link: &Link,
    controls: &Controls,
    backoff: &mut Backoff,
) -> Result<()> {
    let Direction::Forward {
        outbox,
        outbox_name,
        ..
    } = &spec.direction
    else {
        return Ok(());
    };
    let begun = stored::Stored::begin(spec, *outbox, context, &link.control).await?;
    let Some((stored, beginning)) = begun else {
        // The relay is about to hear of the change, and replace this task.
        controls.stop.cancelled().await;
        return Ok(());
    };

    let mut route = Route::configure(spec, &context.host, beginning.replay)?;
    route.policy.skip = beginning.skip;
    controls.health.hide_secrets(route.redactor);
    let cursor = Cursor {
        outbox: *outbox,
        outbox_name: outbox_name.clone(),
        position: beginning.position,
        epoch: beginning.sequencer_epoch,
        wait_visible: route.policy.wait_visible,
    };
    let delivery = Delivery {
        destination: &*route.destination,
        policy: &route.policy,
        progress: &stored,
        controls,
        from: beginning.position,
    };
    let reader = Reader::new(link.table.clone(), &link.live, &cursor);
    delivery.run(reader, backoff).await
}
