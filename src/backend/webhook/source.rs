//! Hands the requests of one path to the reverse driver, and its outcomes back to their senders.

use std::{net::SocketAddr, sync::Arc};

use async_trait::async_trait;
use tokio::sync::mpsc;

use super::{
    endpoint::{Call, Endpoint, Reply},
    listener::{Route, Tls},
};
use crate::{
    backend::{
        DELIVERY_BYTES, Delivery, Host, Origin, Outcome, Receipt, Settings, Source, Subscriber,
    },
    error::{Error, Result},
};

struct Webhook {
    address: SocketAddr,
    tls: Option<Tls>,
    endpoint: Arc<Endpoint>,
}

pub fn configure(settings: &mut Settings, _: &Subscriber, host: &Host) -> Result<Box<dyn Origin>> {
    let port = settings.number("port", 1..=u16::MAX)?.unwrap_or(8080);
    Ok(Box::new(Webhook {
        address: SocketAddr::new(host.webhook_bind, port),
        tls: Tls::configure(settings, host)?,
        endpoint: Arc::new(Endpoint::configure(settings)?),
    }))
}

#[async_trait]
impl Origin for Webhook {
    fn describe(&self) -> String {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        format!("{scheme}://{}{}", self.address, self.endpoint.path)
    }

    async fn connect(&self) -> Result<Box<dyn Source>> {
        // Bounded by the listener's limits on connections and bytes.
        let (sender, calls) = mpsc::unbounded_channel();
        let route = Route::add(self.address, &self.tls, self.endpoint.clone(), sender)?;
        Ok(Box::new(Requests {
            calls,
            _route: route,
        }))
    }

    /// There is no other end to ask, and a running relay may hold the port.
    async fn probe(&self) -> Result<()> {
        Ok(())
    }
}

struct Requests {
    calls: mpsc::UnboundedReceiver<Call>,
    _route: Route,
}

#[async_trait]
impl Source for Requests {
    async fn receive(&mut self, max: usize) -> Result<Option<Delivery>> {
        let (mut messages, mut replies, mut bytes) = (Vec::new(), Vec::new(), 0);
        while messages.len() < max && bytes < DELIVERY_BYTES {
            let call = match self.calls.try_recv() {
                Ok(call) => Some(call),
                Err(_) if messages.is_empty() => self.calls.recv().await,
                Err(_) => break,
            };
            let call = call.ok_or_else(|| Error::outage("the webhook listener has stopped"))?;
            // A sender that has given up, or was told to, will send again.
            if !call.reply.outcome.is_closed() {
                bytes += call.message.body.len();
                messages.push(call.message);
                replies.push(call.reply);
            }
        }
        let receipt = Box::new(Replies(replies));
        Ok(Some(Delivery { messages, receipt }))
    }
}

/// Dropping these answers each sender with 503.
struct Replies(Vec<Reply>);

#[async_trait]
impl Receipt for Replies {
    async fn acknowledge(self: Box<Self>, outcomes: &[Outcome]) -> Result<()> {
        for (reply, outcome) in self.0.into_iter().zip(outcomes) {
            _ = reply.outcome.send(outcome.clone());
        }
        Ok(())
    }
}
