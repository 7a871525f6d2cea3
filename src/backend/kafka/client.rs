//! What the producer and the consumer share: librdkafka blocks, and reports trouble on the side.

use std::{
    ops::Deref,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rdkafka::{
    ClientConfig, ClientContext,
    client::Client,
    config::{FromClientConfigAndContext, RDKafkaLogLevel},
    error::{KafkaError, RDKafkaErrorCode},
    metadata::Metadata,
};
use tokio_util::task::AbortOnDropHandle;

use super::{bearer, properties, token::Issuer};
use crate::{
    backend::{Host, Losses, Risk, Settings},
    error::{Error, Result},
};

/// How to reach the brokers and log in.
#[derive(Clone)]
pub struct Cluster {
    pub config: ClientConfig,
    issuer: Option<Arc<Issuer>>,
}

impl Cluster {
    pub fn read(settings: &mut Settings, host: &Host, defaults: &[(&str, &str)]) -> Result<Self> {
        let (config, issuer) = properties::read(settings, host, defaults)?;
        let issuer = issuer.map(Arc::new);
        Ok(Self { config, issuer })
    }

    /// Makes a producer, a consumer or an admin. `inner` gives its `Client`.
    pub async fn open<X, T, C>(
        &self,
        context: X,
        inner: fn(&T) -> &Client<C>,
    ) -> Result<Detached<T>>
    where
        X: ClientContext,
        T: FromClientConfigAndContext<X> + Send + Sync + 'static,
        C: ClientContext + 'static,
    {
        let login = match &self.issuer {
            Some(issuer) => Some((issuer.clone(), issuer.issue().await?)),
            None => None,
        };
        let client = self.config.create_with_context(context);
        let mut detached = Detached {
            client: Some(Arc::new(client.map_err(properties::refused)?)),
            renewal: None,
        };
        if let Some((issuer, token)) = login {
            bearer::install(inner(&detached), &token, &issuer)?;
            let owner = Arc::downgrade(detached.shared());
            let renew = async move { bearer::renew(&issuer, token.expires_at, owner, inner).await };
            detached.renewal = Some(AbortOnDropHandle::new(tokio::spawn(renew)));
        }
        Ok(detached)
    }
}

/// Keeps the last thing that went wrong with a connection, which no call returns.
#[derive(Default)]
pub struct Trouble {
    reason: Mutex<Option<String>>,
    all_down_at: Mutex<Option<Instant>>,
}

impl Trouble {
    pub fn clear(&self) {
        *self.reason.lock() = None;
    }

    pub fn error(&self) -> Option<Error> {
        let reason = self.reason.lock().clone()?;
        let fix = "check \"brokers\", the TLS and SASL keys, and that the brokers run";
        Some(Error::outage(format!("Kafka: {reason}")).with_fix(fix))
    }

    /// While no broker can be reached, the client says so again after each round of attempts.
    pub fn all_were_down_within(&self, period: Duration) -> bool {
        self.all_down_at
            .lock()
            .is_some_and(|at| at.elapsed() < period)
    }
}

impl ClientContext for Trouble {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, text: &str) {
        if text.contains("offset reset") && matches!(level, RDKafkaLogLevel::Warning) {
            Losses::report(Risk::new(
                format!("Kafka no longer has the records that were to be read next: {text}"),
                "have them sent again, and raise the topic's retention",
            ));
        }
        // The driver logs each failure once, without secrets.
        tracing::debug!(target: "librdkafka", facility, text);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        let are_all_down = error.rdkafka_error_code() == Some(RDKafkaErrorCode::AllBrokersDown);
        if are_all_down {
            *self.all_down_at.lock() = Some(Instant::now());
        }
        let mut last = self.reason.lock();
        // "All brokers are down" follows the error that says why.
        if last.is_none() || !are_all_down {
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
pub struct Detached<T: Send + Sync + 'static> {
    client: Option<Arc<T>>,
    renewal: Option<AbortOnDropHandle<()>>,
}

impl<T: Send + Sync> Detached<T> {
    fn shared(&self) -> &Arc<T> {
        self.client
            .as_ref()
            .expect("the client is taken only on drop")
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
        let client = self.client.take();
        let _ = std::thread::Builder::new().spawn(move || drop(client));
    }
}
