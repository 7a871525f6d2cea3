use std::time::Duration;

use async_trait::async_trait;
use rdkafka::{
    ClientConfig, Message, Offset, TopicPartitionList,
    admin::{
        AdminClient, AlterConfig, NewPartitions, NewTopic, ResourceSpecifier, TopicReplication,
    },
    client::DefaultClientContext,
    consumer::{BaseConsumer, Consumer},
    error::KafkaError,
    message::{Header, Headers, OwnedHeaders, OwnedMessage},
    producer::{FutureProducer, FutureRecord},
};
use serde_json::{Value, json};
use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::OnceCell,
};

use super::{Broker, Limited, Server, Wire, command, unique_name};
use crate::support::{Proxy, free_port, scratch};

const WAIT: Duration = Duration::from_secs(60);

/// A topic on noida-db, or on the one real broker that advertises `127.0.0.1:$PG_TIDE_TEST_KAFKA_PORT`.
pub struct Kafka {
    pub topic: String,
    port: u16,
}

async fn port() -> u16 {
    static SHARED: OnceCell<Server> = OnceCell::const_new();
    if let Ok(port) = std::env::var("PG_TIDE_TEST_KAFKA_PORT") {
        return port.parse().expect("PG_TIDE_TEST_KAFKA_PORT is a port");
    }
    let start = || async {
        let (port, mut command) = (free_port(), command("noida-db"));
        command.args([
            "start",
            "--only",
            "kafka",
            "--host",
            "127.0.0.1",
            "--data-dir",
            "data",
        ]);
        Server::start(
            command.args(["--kafka-port", &port.to_string()]),
            port,
            scratch(),
        )
        .await
    };
    SHARED.get_or_init(start).await.port
}

impl Kafka {
    /// Without its topic.
    pub async fn bare() -> Self {
        Self {
            topic: unique_name(),
            port: port().await,
        }
    }

    pub async fn with_partitions(count: i32) -> Self {
        let kafka = Self::bare().await;
        kafka.create(count).await;
        kafka
    }

    pub async fn create(&self, partitions: i32) {
        let topic = NewTopic::new(&self.topic, partitions, TopicReplication::Fixed(1));
        let created = self
            .admin()
            .create_topics([&topic], &Default::default())
            .await;
        created.unwrap().remove(0).unwrap();
    }

    fn client(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", format!("127.0.0.1:{}", self.port));
        config
    }

    fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.client().create().unwrap()
    }

    /// Serves the broker on `listener`, and says in its answers that it is at the port `advertised`.
    pub fn advertise(&self, advertised: u16, listener: TcpListener) {
        let real = self.port;
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(readvertise(client, real, advertised));
            }
        });
    }

    pub async fn set(&self, name: &str, value: &str) {
        let change = AlterConfig::new(ResourceSpecifier::Topic(&self.topic)).set(name, value);
        let changed = self
            .admin()
            .alter_configs([&change], &Default::default())
            .await;
        changed.unwrap().remove(0).unwrap();
    }

    /// As retention would, on the first partition.
    pub async fn delete_before(&self, offset: i64) {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&self.topic, 0, Offset::Offset(offset))
            .unwrap();
        self.admin()
            .delete_records(&list, &Default::default())
            .await
            .unwrap();
    }

    pub async fn grow(&self, partitions: usize) {
        let more = NewPartitions::new(&self.topic, partitions);
        let grown = self
            .admin()
            .create_partitions([&more], &Default::default())
            .await;
        grown.unwrap().remove(0).unwrap();
    }

    /// Every record so far, with its key and partition.
    pub async fn records(&self) -> Vec<OwnedMessage> {
        let (client, topic) = (self.client(), self.topic.clone());
        tokio::task::spawn_blocking(move || Self::read(client, &topic))
            .await
            .unwrap()
    }

    fn read(mut client: ClientConfig, topic: &str) -> Vec<OwnedMessage> {
        client
            .set("group.id", "reader")
            .set("enable.auto.commit", "false");
        client
            .set("enable.partition.eof", "true")
            .set("fetch.wait.max.ms", "10");
        // The benchmark's partitions are larger than the default allows one answer to be.
        client.set("receive.message.max.bytes", "2000000000");
        let consumer: BaseConsumer = client.create().unwrap();
        let metadata = consumer.fetch_metadata(Some(topic), WAIT).unwrap();
        let (mut list, mut unfinished) = (TopicPartitionList::new(), Vec::new());
        for partition in metadata.topics()[0].partitions() {
            list.add_partition_offset(topic, partition.id(), Offset::Beginning)
                .unwrap();
            unfinished.push(partition.id());
        }
        consumer.assign(&list).unwrap();
        let mut records = Vec::new();
        while !unfinished.is_empty() {
            match consumer.poll(WAIT).expect("Kafka answers") {
                Err(KafkaError::PartitionEOF(ended)) => unfinished.retain(|id| *id != ended),
                record => records.push(record.unwrap().detach()),
            }
        }
        records
    }

    pub async fn put_on(&self, partition: i32, messages: &[Wire]) {
        let mut config = self.client();
        let producer: FutureProducer = config.set("linger.ms", "0").create().unwrap();
        for Wire { headers, body } in messages {
            let headers = headers
                .iter()
                .fold(OwnedHeaders::new(), |all, (key, value)| {
                    all.insert(Header {
                        key,
                        value: Some(value),
                    })
                });
            let record = FutureRecord::<(), _>::to(&self.topic).partition(partition);
            producer
                .send(record.payload(body).headers(headers), WAIT)
                .await
                .unwrap();
        }
    }
}

#[async_trait]
impl Broker for Kafka {
    const KIND: &str = "kafka";

    async fn new() -> Self {
        Self::with_partitions(3).await
    }

    fn port(&self) -> u16 {
        self.port
    }

    fn sink_at(&self, port: u16) -> Value {
        json!({"brokers": format!("127.0.0.1:{port}"), "topic": self.topic})
    }

    fn source_at(&self, port: u16) -> Value {
        json!({"brokers": format!("127.0.0.1:{port}"), "topic": self.topic, "group_id": self.topic})
    }

    async fn stored(&self) -> Vec<Wire> {
        let text = |bytes: Option<&[u8]>| String::from_utf8(bytes.unwrap().to_vec()).unwrap();
        let wire = |record: &OwnedMessage| {
            let headers = record.headers().into_iter().flat_map(Headers::iter);
            Wire {
                headers: headers
                    .map(|one| (one.key.into(), text(one.value)))
                    .collect(),
                body: text(record.payload()),
            }
        };
        self.records().await.iter().map(wire).collect()
    }

    async fn put(&self, messages: &[Wire]) {
        self.put_on(0, messages).await
    }

    /// A client goes where the broker's answers send it, so the proxy's port is written into them.
    async fn proxy(&self) -> Proxy {
        let listener = TcpListener::bind(("127.0.0.1", free_port())).await.unwrap();
        let proxy = Proxy::start(listener.local_addr().unwrap().port()).await;
        self.advertise(proxy.port, listener);
        proxy
    }
}

async fn readvertise(mut client: TcpStream, real: u16, advertised: u16) -> io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", real)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((mut requests, mut to_client), (mut answers, mut to_server)) =
        (client.split(), server.split());
    let address = |port: u16| [&b"127.0.0.1\0\0"[..], &port.to_be_bytes()].concat();
    let rewrite = async {
        loop {
            let length = answers.read_u32().await?;
            let mut frame = length.to_be_bytes().to_vec();
            (&mut answers)
                .take(length.into())
                .read_to_end(&mut frame)
                .await?;
            while let Some(at) = memchr::memmem::find(&frame, &address(real)) {
                frame.splice(at..at + address(real).len(), address(advertised));
            }
            to_client.write_all(&frame).await?;
        }
    };
    tokio::select! {
        ended = rewrite => ended,
        ended = io::copy(&mut requests, &mut to_server) => ended.map(drop),
    }
}

#[async_trait]
impl Limited for Kafka {
    async fn limit(&self, bytes: usize) {
        self.set("max.message.bytes", &bytes.to_string()).await
    }
}
