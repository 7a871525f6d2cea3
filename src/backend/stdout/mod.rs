//! The `stdout` sink: one JSON line for each message.

mod output;

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use async_trait::async_trait;

use super::{Acks, Backend, Destination, Flow, Order, Sink};
use crate::{error::Result, format::Encoder, message::Message};

pub const BACKEND: Backend = Backend {
    names: &["stdout"],
    sink: Some(|_, encoder, _| Ok(Box::new(Stdout(encoder)))),
    source: None,
    source_on_every_relay: false,
};

/// About what a line adds to its message's own text.
const ENVELOPE_BYTES: usize = 160;

struct Stdout(Encoder);

struct Lines {
    encoder: Encoder,
    /// Set by a failed write, so that what was queued behind it cannot get through first.
    failed: Arc<AtomicBool>,
}

#[async_trait]
impl Destination for Stdout {
    fn describe(&self) -> String {
        "standard output".to_owned()
    }

    fn flow(&self) -> Flow {
        Flow {
            // A write cannot be taken back, so giving up on a slow reader would only repeat lines.
            deadline: Duration::from_secs(365 * 86_400),
            ..Flow::new(Order::Total)
        }
    }

    async fn connect(&self) -> Result<Box<dyn Sink>> {
        Ok(Box::new(Lines {
            encoder: self.0.clone(),
            failed: Arc::default(),
        }))
    }

    async fn probe(&self) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
impl Sink for Lines {
    async fn send(&mut self, batch: &[Message]) -> Acks {
        let bytes = batch.iter().map(|m| m.weight() + ENVELOPE_BYTES).sum();
        let mut lines = Vec::with_capacity(bytes);
        for message in batch {
            self.encoder.write_line(message, &mut lines);
        }
        let written = output::standard().write(lines, &self.failed).await;
        let count = batch.len();
        Box::pin(async move { written.await.map_or(Vec::new(), |done| vec![done; count]) })
    }
}
