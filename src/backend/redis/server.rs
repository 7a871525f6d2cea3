//! The configured addresses, and finding a primary through them.

use futures_util::{FutureExt, future::select_ok};
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo,
    IntoConnectionInfo, RedisConnectionInfo, TlsCertificates, io::tcp::TcpSettings,
};

use super::{
    node::{Address, Mode, Node},
    reply::outage,
};
use crate::{
    backend::{
        Host, Settings,
        shared::{self, Login, PATIENCE, Tls},
    },
    error::{Error, Result},
};

/// The field of an entry that holds the body. Every other field is a header.
pub const BODY: &str = "payload";

#[derive(Clone)]
pub struct Server {
    pub address: String,
    seeds: Vec<Address>,
    /// The first URL's, with the login. Other nodes differ only in their address.
    info: ConnectionInfo,
    /// The name of the primary, and the login for the sentinels.
    sentinel: Option<(String, RedisConnectionInfo)>,
    tls: Tls,
}

impl Server {
    pub fn read(settings: &mut Settings, host: &Host) -> Result<Self> {
        let urls = shared::urls(settings, "redis://localhost:6379", &["redis", "rediss"])?;
        let info = urls[0].as_str().into_connection_info();
        let info =
            info.map_err(|_| settings.invalid("url", "redis://host:port/database-number"))?;
        let redis = with_login(
            info.redis_settings().clone(),
            Login::read(settings, &urls[0])?,
        );
        let master = settings.text("sentinel_master")?;
        let login = Login {
            username: settings.text("sentinel_username")?,
            password: settings.text("sentinel_password")?,
        };
        let port = if master.is_some() { 26379 } else { 6379 };
        let seed = |url: &url::Url| {
            let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
            (host.into(), url.port().unwrap_or(port))
        };
        let tcp = TcpSettings::default().set_nodelay(true);
        Ok(Self {
            address: Vec::from_iter(urls.iter().map(shared::address)).join(","),
            seeds: urls.iter().map(seed).collect(),
            info: info.set_redis_settings(redis).set_tcp_settings(tcp),
            sentinel: master.map(|name| (name, with_login(RedisConnectionInfo::default(), login))),
            tls: Tls::for_url(settings, host, &urls[0], "rediss")?,
        })
    }

    pub fn has_sentinels(&self) -> bool {
        self.sentinel.is_some()
    }

    /// A primary, or any node of a cluster. The addresses race, so a silent one costs no time.
    pub async fn enter(&self) -> Result<Node> {
        let attempts = self.seeds.iter().map(|seed| self.enter_by(seed).boxed());
        select_ok(attempts).await.map(|(node, _)| node)
    }

    async fn enter_by(&self, seed: &Address) -> Result<Node> {
        let node = match &self.sentinel {
            None => self.connect(seed).await?,
            Some((name, login)) => {
                let mut sentinel = self.connect_as(seed, login).await?;
                let mut ask = redis::cmd("SENTINEL");
                ask.arg("GET-MASTER-ADDR-BY-NAME").arg(name);
                let primary: Option<Address> = ask
                    .query_async(&mut sentinel.connection)
                    .await
                    .map_err(|error| {
                        outage(error)
                            .with_fix("with \"sentinel_master\", \"url\" names the sentinels")
                    })?;
                let unknown = || {
                    Error::outage(format!("Sentinel knows no primary called {name:?}"))
                        .with_fix("correct \"sentinel_master\"")
                };
                self.connect(&primary.ok_or_else(unknown)?).await?
            }
        };
        let (host, port) = &node.address;
        match node.mode {
            Mode::Sentinel => Err(Error::config(
                format!("{host}:{port} is a sentinel"),
                "set \"sentinel_master\" to the name of the primary that it watches",
            )),
            Mode::Standalone if node.is_replica => Err(Error::outage(format!(
                "Redis at {host}:{port} is a replica"
            ))
            .with_fix("unless a failover is under way, name the primary or its sentinels")),
            _ => Ok(node),
        }
    }

    pub async fn connect(&self, address: &Address) -> Result<Node> {
        self.connect_as(address, self.info.redis_settings()).await
    }

    async fn connect_as(&self, address: &Address, login: &RedisConnectionInfo) -> Result<Node> {
        let certificates = TlsCertificates {
            root_cert: self.tls.authority_pem()?.map(String::into_bytes),
            client_tls: self
                .tls
                .identity_pem()?
                .map(|(client_cert, client_key)| ClientTlsConfig {
                    client_cert,
                    client_key,
                }),
        };
        let mut target = self.info.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
            &mut target
        {
            (*host, *port) = address.clone();
        }
        let info = self
            .info
            .clone()
            .set_addr(target)
            .set_redis_settings(login.clone());
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(PATIENCE))
            .set_response_timeout(Some(PATIENCE));
        let connect = async {
            let client = match self.tls.is_set() {
                true => Client::build_with_tls(info, certificates)?,
                false => Client::open(info)?,
            };
            let connecting = client.get_multiplexed_async_connection_with_config(&config);
            Node::greet(address.clone(), connecting.await?).await
        };
        connect.await.map_err(|error| {
            outage(error)
                .context(format_args!(
                    "cannot connect to {}:{}",
                    address.0, address.1
                ))
                .with_fix("check \"url\", the password and the tls_ keys, and that the server runs")
        })
    }
}

fn with_login(mut redis: RedisConnectionInfo, login: Login) -> RedisConnectionInfo {
    if let Some(username) = login.username {
        redis = redis.set_username(username);
    }
    if let Some(password) = login.password {
        redis = redis.set_password(password);
    }
    redis
}
