//! The servers, the relays and the proxies between them.

use std::{cell::Cell, sync::Arc};

use parking_lot::Mutex;

use super::hook::Hook;
use crate::{
    backends::servers::{Broker, Nats},
    faults::rig::Rig,
    support::{Database, Postgres, Proxy, Relay},
};

pub const INBOXES: [&str; 2] = ["direct", "returned"];

pub struct Site {
    pub relays: [Mutex<Arc<Relay>>; 2],
    /// Each relay's way to the database.
    pub links: [Proxy; 2],
    pub broker_link: Proxy,
    pub hook: Hook,
    pub rig: Rig,
    pub slots_lost: Cell<usize>,
}

impl Site {
    pub async fn start(seed: u64) -> Self {
        // Frequent checkpoints keep recovery from a crash short.
        let settings = ["synchronous_commit=on", "max_wal_size=128MB"];
        let db = Postgres::start_with(&settings).await.database().await;
        let server = Nats::server("").await;
        let client = async_nats::connect(format!("127.0.0.1:{}", server.port)).await;
        let nats = Nats {
            name: "orders".into(),
            jetstream: async_nats::jetstream::new(client.unwrap()),
            server,
        };
        let broker_link = nats.proxy().await;
        let (sink, source) = (
            nats.sink_at(broker_link.port),
            nats.source_at(broker_link.port),
        );
        let links = [Proxy::start(db.port()).await, Proxy::start(db.port()).await];
        let rig = Rig::start_with(db, nats, sink, seed).await;
        let hook = Hook::start().await;
        hook.state.lock().fails_some_keys = true;
        let to_hook = hook.sink();
        let pipelines = format!(
            r#"select tide.inbox_create('direct'), tide.inbox_create('returned');
               select tide.relay_set_outbox('to-inbox', 'orders', 'inbox', '{{"inbox": "direct"}}', 500);
               select tide.relay_set_outbox('to-hook', 'orders', 'webhook', '{to_hook}', 25);
               select tide.relay_set_inbox('from-nats', 'returned', '{source}', 500, 'nats')"#
        );
        rig.db.sql(&pipelines).await;
        let start = async |link| Mutex::new(start_relay(&rig.db, link).await);
        Self {
            relays: [start(&links[0]).await, start(&links[1]).await],
            links,
            broker_link,
            hook,
            rig,
            slots_lost: Cell::new(0),
        }
    }

    pub fn relay(&self, which: usize) -> Arc<Relay> {
        self.relays[which].lock().clone()
    }

    /// Which relay it is.
    pub async fn sequencer(&self) -> usize {
        let owner: String = self.rig.db.value("select owner from tide.sequencer").await;
        usize::from(owner.ends_with(&format!(":{}", self.relay(1).id())))
    }

    pub async fn replace_relay(&self, which: usize) {
        let log = self.relay(which).log();
        assert!(!log.contains("panicked"), "{log}");
        let relay = start_relay(&self.rig.db, &self.links[which]).await;
        *self.relays[which].lock() = relay;
    }

    /// Waits until a message that is committed from now on is in both inboxes.
    pub async fn until_flowing(&self) {
        let id = self.rig.load.next_id().await;
        for inbox in INBOXES {
            let sql = format!("select true from tide.{inbox}_inbox where event_id = 'orders:{id}'");
            self.rig.db.until(&sql).await;
        }
        for relay in [self.relay(0), self.relay(1)] {
            let log = relay.log();
            assert!(relay.is_running() && !log.contains("panicked"), "{log}");
        }
    }
}

async fn start_relay(db: &Database, link: &Proxy) -> Arc<Relay> {
    let builder = Relay::builder(db).url(db.url_at(link.port));
    Arc::new(builder.arg("--drain-timeout=1s").start().await)
}
