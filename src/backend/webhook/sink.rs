//! Sends each message as a signed HTTP request.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use reqwest::{Certificate, Client, Identity, redirect};
use sha2::{Digest, Sha256};
use url::Url;

use super::{
    address::Guard,
    signature::{Key, PG_TIDE_HEADER, SECRET_FORM},
    unix_time,
    verdict::judge,
};
use crate::{
    backend::{Acks, Destination, Flow, Host, Order, Settings, Sink, shared::Tls},
    error::{Error, Fault, Result, with_causes, within},
    format::{Binding, Encoder, Format, decode},
    message::Message,
};

/// More than receivers take, and far below the number at which `HeaderMap` panics.
const MAX_HEADERS: usize = 1000;
const HEADERS_IN_BODY: &str = "use the format pg_tide, which carries headers in the body";

/// nginx and other proxies drop a header with `_` in its name.
#[rustfmt::skip]
const ALSO_WITH_HYPHENS: &[&str] = &[
    "event_id", "event_source", "event_type", "aggregate_id", "aggregate_type", "trace_id",
];

#[derive(Clone)]
struct Webhook(Arc<Config>);

struct Config {
    url: Url,
    method: Method,
    headers: HeaderMap,
    timeout: Duration,
    concurrency: usize,
    /// Each secret as Standard Webhooks reads it, and as pg_tide does.
    keys: Vec<(Key, Key)>,
    tls: Tls,
    guard: Guard,
    encoder: Encoder,
    native: Encoder,
}

pub fn configure(
    settings: &mut Settings,
    encoder: Encoder,
    host: &Host,
) -> Result<Box<dyn Destination>> {
    let url = Url::parse(
        settings
            .required("url", "https://example.com/hooks")?
            .trim(),
    );
    let url = url
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"));
    let url =
        url.ok_or_else(|| settings.invalid("url", "a URL that begins http:// or https://"))?;
    let guard = Guard {
        allow_link_local: host.allow_link_local,
        public_only: settings.flag("public_only")?.unwrap_or(false),
    };
    guard.check_url(&url)?;

    let methods = [
        ("POST", &Method::POST),
        ("PUT", &Method::PUT),
        ("PATCH", &Method::PATCH),
    ];
    let method = settings.choice("method", &methods)?.cloned();
    let headers = settings.pairs("headers")?;
    if headers.len() > MAX_HEADERS {
        return Err(settings.invalid("headers", format!("at most {MAX_HEADERS} headers")));
    }
    let headers: Option<HeaderMap> = headers.iter().map(|(a, b)| parse_header(a, b)).collect();
    let headers =
        headers.ok_or_else(|| settings.invalid("headers", "names and values that HTTP allows"))?;
    let keys = settings.list("signing_secret")?.map(|secrets| {
        let keys = secrets
            .iter()
            .map(|one| Key::standard(one).zip(Key::plain(one)));
        let keys = keys
            .collect::<Option<Vec<_>>>()
            .filter(|keys| !keys.is_empty());
        keys.ok_or_else(|| settings.invalid("signing_secret", SECRET_FORM))
    });
    let timeout = settings.number("timeout_ms", 1..=600_000)?;
    let tls = Tls::for_url(settings, host, &url, "https")?;
    Ok(Box::new(Webhook(Arc::new(Config {
        url,
        method: method.unwrap_or(Method::POST),
        headers,
        timeout: Duration::from_millis(timeout.unwrap_or(30_000)),
        concurrency: settings.number("concurrency", 1..=256)?.unwrap_or(16),
        keys: keys.transpose()?.unwrap_or_default(),
        tls,
        guard,
        native: Encoder {
            format: Format::Native,
            ..encoder.clone()
        },
        encoder,
    }))))
}

fn parse_header(name: &str, value: &str) -> Option<(HeaderName, HeaderValue)> {
    // As bytes, since HTTP carries UTF-8 although it does not define it.
    let value = HeaderValue::from_bytes(value.as_bytes());
    name.parse().ok().zip(value.ok())
}

#[async_trait]
impl Destination for Webhook {
    /// Without the path and the query, which are often the secret.
    fn describe(&self) -> String {
        self.0.url.origin().ascii_serialization()
    }

    fn flow(&self) -> Flow {
        let is_batched = self.0.encoder.format == Format::PgTide;
        Flow {
            max_batch: if is_batched { usize::MAX } else { 1 },
            max_batches_in_flight: self.0.concurrency,
            deadline: self.0.timeout + Duration::from_secs(5),
            ..Flow::new(Order::Parallel)
        }
    }

    async fn connect(&self) -> Result<Box<dyn Sink>> {
        let config = self.0.clone();
        let mut client = Client::builder()
            .user_agent(concat!("pg-tide/", env!("CARGO_PKG_VERSION")))
            // Following one would turn the POST into a GET that looks delivered.
            .redirect(redirect::Policy::none())
            .timeout(config.timeout)
            .dns_resolver(config.guard);
        let unusable = |error: reqwest::Error| {
            let message = format!("cannot set up HTTPS: {}", with_causes(&error));
            Error::config(message, "check tls_ca_file, tls_cert_file and tls_key_file")
        };
        if let Some(pem) = config.tls.authority_pem()? {
            let authorities = Certificate::from_pem_bundle(pem.as_bytes());
            client = client.tls_certs_only(authorities.map_err(unusable)?);
        } else if config.url.scheme() == "http" {
            // Plain HTTP must work in an image that has no certificate authorities.
            client = client.tls_certs_only([]);
        }
        if let Some((certificate, key)) = config.tls.identity_pem()? {
            let identity = Identity::from_pem(&[certificate, key].join(&b'\n'));
            client = client.identity(identity.map_err(unusable)?);
        }
        if matches!(
            config.url.host_str(),
            Some("localhost" | "127.0.0.1" | "[::1]")
        ) {
            client = client.no_proxy();
        }
        let client = client.build().map_err(unusable)?;
        Ok(Box::new(WebhookSink { client, config }))
    }

    /// HTTP has no request that is sure to change nothing, so this only connects.
    async fn probe(&self) -> Result<()> {
        let Config { url, guard, .. } = &*self.0;
        let name = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        within(self.0.timeout, "connecting", async {
            let port = url.port_or_known_default().unwrap_or_default();
            let addresses = guard.look_up(name, port).await?;
            let connected = tokio::net::TcpStream::connect(&addresses[..]).await;
            let unreachable = |error| format!("cannot reach {}: {error}", self.describe());
            connected
                .map(drop)
                .map_err(|e| Error::outage(unreachable(e)))
        })
        .await
    }
}

struct WebhookSink {
    client: Client,
    config: Arc<Config>,
}

impl Config {
    fn request(&self, batch: &[Message]) -> Result<(HeaderMap, Bytes)> {
        let mut headers = HeaderMap::new();
        let mut set = |name: &str, value: &str| {
            let (name, value) = parse_header(name, value).ok_or_else(|| {
                Error::rejected(format!(
                    "HTTP does not allow the name or value of header {name:?}"
                ))
                .with_fix(HEADERS_IN_BODY)
            })?;
            headers.insert(name, value);
            Ok(())
        };
        let record = |message| self.encoder.record(message, Binding::Http);
        let records: Vec<_> = batch.iter().map(record).collect();
        // The id that an inbox would give it, also where the format sends no headers.
        let full_id = |message| {
            let headers = self.native.record(message, Binding::Http).headers;
            decode::header_id(headers.iter().map(|(a, b)| (&**a, &**b))).unwrap_or_default()
        };
        let ids: Vec<String> = batch.iter().map(full_id).collect();
        let (id, body) = match (&records[..], self.encoder.format) {
            ([record], format) if format != Format::PgTide => {
                if record.headers.len() > MAX_HEADERS {
                    let cause = format!("the message has more than {MAX_HEADERS} headers");
                    return Err(Error::rejected(cause).with_fix(HEADERS_IN_BODY));
                }
                // First, so that a header of the message's own keeps such a name.
                for (name, value) in &record.headers {
                    if ALSO_WITH_HYPHENS
                        .iter()
                        .any(|one| one.eq_ignore_ascii_case(name))
                    {
                        set(&name.replace('_', "-"), value)?;
                    }
                }
                for (name, value) in &record.headers {
                    if !belongs_to_request(&name.to_lowercase()) && !decode::describes_body(name) {
                        set(name, value)?;
                    }
                }
                set("content-type", &record.content_type)?;
                if let Some(encoding) = &record.content_encoding {
                    set("content-encoding", encoding)?;
                }
                (ids[0].clone(), record.body.clone())
            }
            _ => {
                set("content-type", "application/json")?;
                let id = match &ids[..] {
                    [id] if !id.contains(char::is_control) => id.clone(),
                    _ => format!("batch_{}", hex::encode(Sha256::digest(ids.join("\0")))),
                };
                let bodies: Vec<&[u8]> = records.iter().map(|record| &record.body[..]).collect();
                (id, [b"[", &bodies.join(&b',')[..], b"]"].concat().into())
            }
        };
        // A receiver drops the spaces around a value before it checks the signature.
        let (id, timestamp) = (id.trim_matches([' ', '\t']), unix_time().to_string());
        set("idempotency-key", id)?;
        set("webhook-id", id)?;
        set("webhook-timestamp", &timestamp)?;
        if let Some((_, plain)) = self.keys.first() {
            let sign = |(key, _): &(Key, Key)| key.sign_standard(id, &timestamp, &body);
            set(
                "webhook-signature",
                &Vec::from_iter(self.keys.iter().map(sign)).join(" "),
            )?;
            if self.encoder.format == Format::PgTide {
                set(PG_TIDE_HEADER, &plain.sign_body(&body))?;
            }
        }
        headers.extend(self.headers.clone());
        Ok((headers, body))
    }
}

#[async_trait]
impl Sink for WebhookSink {
    async fn send(&mut self, batch: &[Message]) -> Acks {
        let config = &self.config;
        let request = config.request(batch).map(|(headers, body)| {
            let request = self
                .client
                .request(config.method.clone(), config.url.clone());
            request.headers(headers).body(body)
        });
        let count = batch.len();
        Box::pin(async move {
            let outcome = async {
                let answer = request?.send().await.map_err(|error| {
                    let was_sent = !error.is_connect();
                    let cause = with_causes(&error.without_url());
                    let error = Error::outage(format!("the webhook did not answer: {cause}"));
                    // One message can make a handler hang or crash.
                    match was_sent {
                        true => error.perhaps_the_messages(),
                        false => error,
                    }
                })?;
                judge(answer).await
            };
            let outcome = outcome.await.map_err(|error| match error.fault() {
                Fault::Message if count > 1 => error.with_fault(Fault::Batch),
                _ => error,
            });
            vec![outcome; count]
        })
    }
}

/// Whether a header, named in lower case, is about the request rather than the event. A message
/// cannot set such a header.
fn belongs_to_request(name: &str) -> bool {
    #[rustfmt::skip]
    const NAMES: &[&str] = &[
        "accept", "accept-encoding", "accept-language", "authorization", "connection",
        "content-length", "cookie", "expect", "forwarded", "host", "idempotency-key", "keep-alive",
        "stripe-signature", "te", "trailer", "transfer-encoding", "upgrade", "user-agent", "via",
        "x-real-ip",
    ];
    const PREFIXES: &[&str] = &["proxy-", "svix-", "webhook-", "x-forwarded-"];
    NAMES.contains(&name) || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}
