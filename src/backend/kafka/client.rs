//! What the producer and the consumer share: librdkafka blocks, and reports trouble on the side.

use std::{ops::Deref, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rdkafka::{
    ClientContext,
    client::Client,
    config::RDKafkaLogLevel,
    error::{KafkaError, RDKafkaErrorCode},
    metadata::Metadata,
};

use crate::error::{Error, Result};

/// Keeps the last thing that went wrong with a connection, which no call returns.
#[derive(Default)]
pub struct Trouble(Mutex<Option<String>>);

impl Trouble {
    pub fn clear(&self) {
        *self.0.lock() = None;
    }

    pub fn error(&self) -> Option<Error> {
        let reason = self.0.lock().clone()?;
        let fix = "check \"brokers\", the TLS and SASL keys, and that the brokers run";
        Some(Error::outage(format!("Kafka: {reason}")).with_fix(fix))
    }
}

impl ClientContext for Trouble {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, text: &str) {
        // The driver logs each failure once, without secrets.
        tracing::debug!(target: "librdkafka", facility, text);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        let mut last = self.0.lock();
        // "All brokers are down" follows the error that says why.
        if last.is_none() || error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            *last = Some(reason.into());
        }
    }
}

pub fn outage(error: KafkaError) -> Error {
    Error::outage(format!("Kafka: {error}"))
}

/// Blocks. Gives up early once the client has said why it cannot connect.
pub fn metadata<C: ClientContext>(
    client: &Client<C>,
    topic: Option<&str>,
    trouble: impl Fn() -> Option<Error>,
) -> Result<Metadata> {
    let fetch = |seconds| client.fetch_metadata(topic, Duration::from_secs(seconds));
    fetch(1).or_else(|_| match trouble() {
        Some(_) => fetch(1).map_err(|error| trouble().unwrap_or_else(|| outage(error))),
        None => fetch(8).map_err(|error| trouble().unwrap_or_else(|| outage(error))),
    })
}

/// A client whose blocking calls, and whose drop, run on threads of their own. Tokio's blocking
/// pool would hold up the relay's exit for as long as a broker is away.
pub struct Detached<T: Send + Sync + 'static>(Option<Arc<T>>);

impl<T: Send + Sync> Detached<T> {
    pub fn new(client: T) -> Self {
        Self(Some(Arc::new(client)))
    }

    fn shared(&self) -> &Arc<T> {
        self.0.as_ref().expect("the client is taken only on drop")
    }

    pub async fn run<R: Send + 'static>(
        &self,
        call: impl FnOnce(&T) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        let (reply, replied) = tokio::sync::oneshot::channel();
        let client = self.shared().clone();
        let _ = std::thread::Builder::new().spawn(move || reply.send(call(&client)));
        let failed = |_| Error::outage("a thread for the Kafka client failed");
        replied.await.map_err(failed)?
    }
}

impl<T: Send + Sync> Deref for Detached<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.shared()
    }
}

impl<T: Send + Sync> Drop for Detached<T> {
    fn drop(&mut self) {
        let client = self.0.take();
        let _ = std::thread::Builder::new().spawn(move || drop(client));
    }
}
