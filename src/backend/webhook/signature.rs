//! Signs requests, and checks the signatures of four schemes. All are HMAC-SHA256.

use base64::{Engine, engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64};
use hmac::{Hmac, KeyInit, Mac};
use http::{HeaderMap, HeaderName};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::{backend::Settings, error::Result};

pub const PG_TIDE_HEADER: &str = "x-pg-tide-signature";
/// Where `hmac-sha256` looks unless it is told.
const HMAC_HEADERS: &[&str] = &[PG_TIDE_HEADER, "x-webhook-signature", "x-signature"];
pub const SECRET_FORM: &str = "a secret that is not empty, with base64 after any \"whsec_\"";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    Standard,
    Stripe,
    GitHub,
    Hmac,
}

#[derive(Clone)]
pub struct Key(Hmac<Sha256>);

impl Key {
    pub fn plain(secret: &str) -> Option<Self> {
        Self::new(secret.as_bytes())
    }

    /// Standard Webhooks' secrets are base64, and its libraries decode one without the prefix too.
    pub fn standard(secret: &str) -> Option<Self> {
        match secret.strip_prefix("whsec_") {
            Some(encoded) => Self::new(&BASE64.decode(encoded).ok()?),
            None => Self::new(&BASE64.decode(secret).unwrap_or(secret.into())),
        }
    }

    fn new(key: &[u8]) -> Option<Self> {
        let mac = Hmac::new_from_slice(key).ok();
        mac.filter(|_| !key.is_empty()).map(Self)
    }

    /// Over the parts joined by dots.
    fn digest(&self, parts: &[&[u8]]) -> Vec<u8> {
        let mut mac = self.0.clone();
        for (at, part) in parts.iter().enumerate() {
            mac.update(if at == 0 { b"" } else { b"." });
            mac.update(part);
        }
        mac.finalize().into_bytes().to_vec()
    }

    /// The value of `webhook-signature`.
    pub fn sign_standard(&self, id: &str, timestamp: &str, body: &[u8]) -> String {
        let digest = self.digest(&[id.as_bytes(), timestamp.as_bytes(), body]);
        format!("v1,{}", BASE64.encode(digest))
    }

    pub fn sign_body(&self, body: &[u8]) -> String {
        format!("sha256={}", hex::encode(self.digest(&[body])))
    }
}

#[derive(Clone)]
pub struct Verifier {
    pub scheme: Scheme,
    /// Several while a secret is being replaced.
    keys: Vec<Key>,
    header: Option<HeaderName>,
    tolerance_seconds: u64,
}

/// What a request says about itself.
#[derive(Default)]
struct Claim<'a> {
    id: Option<&'a str>,
    timestamp: Option<&'a str>,
    signatures: Vec<Vec<u8>>,
}

impl Verifier {
    pub fn configure(mut settings: Settings) -> Result<Self> {
        let schemes = [
            ("standard", Scheme::Standard),
            ("stripe", Scheme::Stripe),
            ("github", Scheme::GitHub),
            ("hmac-sha256", Scheme::Hmac),
        ];
        let scheme = settings.choice("scheme", &schemes)?;
        let scheme = scheme.ok_or_else(|| {
            settings.invalid("scheme", "one of: standard, stripe, github, hmac-sha256")
        })?;
        let key = |secret: &String| match scheme {
            Scheme::Standard => Key::standard(secret),
            _ => Key::plain(secret),
        };
        let secrets = settings.list("secret")?.unwrap_or_default();
        let keys: Option<Vec<Key>> = secrets.iter().map(key).collect();
        let keys = keys.filter(|keys| !keys.is_empty());
        let header = settings.text("header")?.map(|name| name.parse());
        let verifier = Self {
            scheme,
            keys: keys.ok_or_else(|| settings.invalid("secret", SECRET_FORM))?,
            header: (header.transpose())
                .map_err(|_| settings.invalid("header", "a header's name"))?,
            tolerance_seconds: (settings.number("tolerance_seconds", 1..=604_800)?).unwrap_or(300),
        };
        settings.finish().map(|()| verifier)
    }

    pub fn reads(&self, name: &HeaderName) -> bool {
        self.header.as_ref() == Some(name)
    }

    /// The error is for the sender, and tells nothing of the secret.
    pub fn verify(&self, headers: &HeaderMap, body: &[u8], now: i64) -> Result<(), &'static str> {
        let claim = self.claim(headers);
        let claim = claim.ok_or("the request lacks a header that its signature needs")?;
        let signed = claim.id.iter().chain(&claim.timestamp);
        let parts: Vec<&[u8]> = signed.map(|text| text.as_bytes()).chain([body]).collect();
        let is_signed_by = |key: &Key| {
            let expected = key.digest(&parts);
            (claim.signatures.iter()).any(|signature| signature.ct_eq(&expected).into())
        };
        if !self.keys.iter().any(is_signed_by) {
            return Err("the signature does not match");
        }
        let is_recent = |timestamp: &str| {
            let seconds = timestamp.parse::<i64>();
            seconds.is_ok_and(|seconds| seconds.abs_diff(now) <= self.tolerance_seconds)
        };
        match claim.timestamp.is_none_or(is_recent) {
            true => Ok(()),
            false => Err("the signature's timestamp is too far from the present"),
        }
    }

    fn claim<'a>(&self, headers: &'a HeaderMap) -> Option<Claim<'a>> {
        let signature = |usual: &[&str]| match &self.header {
            Some(name) => first_of(headers, &[name.as_str()]),
            None => first_of(headers, usual),
        };
        Some(match self.scheme {
            Scheme::Standard => Claim {
                id: Some(first_of(headers, &["webhook-id", "svix-id"])?),
                timestamp: Some(first_of(headers, &["webhook-timestamp", "svix-timestamp"])?),
                signatures: (signature(&["webhook-signature", "svix-signature"])?.split(' '))
                    .filter_map(|entry| BASE64.decode(entry.strip_prefix("v1,")?).ok())
                    .collect(),
            },
            Scheme::Stripe => stripe_claim(signature(&["stripe-signature"])?)?,
            Scheme::GitHub => body_claim(signature(&["x-hub-signature-256"])?),
            Scheme::Hmac => body_claim(signature(HMAC_HEADERS)?),
        })
    }
}

/// The value of the first of these headers that has one.
pub fn first_of<'a>(headers: &'a HeaderMap, names: &[&str]) -> Option<&'a str> {
    let text = |name: &&str| str::from_utf8(headers.get(*name)?.as_bytes()).ok();
    names.iter().filter_map(text).find(|text| !text.is_empty())
}

/// `t=<time>,v1=<hex>,v1=<hex>`.
fn stripe_claim(header: &str) -> Option<Claim<'_>> {
    let values =
        |prefix| (header.split(',')).filter_map(move |item| item.trim().strip_prefix(prefix));
    Some(Claim {
        id: None,
        timestamp: Some(values("t=").next()?),
        signatures: values("v1=").flat_map(hex::decode).collect(),
    })
}

/// Hex or base64, with or without `sha256=`.
fn body_claim(header: &str) -> Claim<'_> {
    let encoded = header.strip_prefix("sha256=").unwrap_or(header);
    let signature = hex::decode(encoded).or_else(|_| BASE64.decode(encoded));
    Claim {
        signatures: signature.into_iter().collect(),
        ..Claim::default()
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};
    use serde_json::json;

    use super::*;
    use crate::backend::Secrets;

    const NOW: i64 = 1_700_000_000;
    const SCHEMES: [&str; 4] = ["standard", "stripe", "github", "hmac-sha256"];

    fn verifier(scheme: &str, secret: serde_json::Value) -> Result<Verifier> {
        let config = json!({"scheme": scheme, "secret": secret, "header": "signed"});
        Verifier::configure(Settings::new(&config, &Secrets::default())?)
    }

    fn signature(scheme: &str, body: &[u8]) -> String {
        let (key, now) = (Key::plain("new!").unwrap(), NOW.to_string());
        match scheme {
            "standard" => key.sign_standard("id", &now, body),
            "stripe" => format!(
                "t={now},v1={}",
                hex::encode(key.digest(&[now.as_bytes(), body]))
            ),
            _ => key.sign_body(body),
        }
    }

    fn passes(scheme: &str, signature: &str, body: &[u8], now: i64) -> bool {
        let mut headers = HeaderMap::new();
        headers.insert("webhook-id", "id".parse().unwrap());
        headers.insert("webhook-timestamp", NOW.into());
        headers.insert("signed", signature.as_bytes().try_into().unwrap());
        let verifier = verifier(scheme, json!(["old!", "new!"])).unwrap();
        verifier.verify(&headers, body, now).is_ok()
    }

    #[test]
    fn the_digest_is_that_of_rfc_4231() {
        let signed = Key::plain("Jefe")
            .unwrap()
            .sign_body(b"what do ya want for nothing?");
        let digest = "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843";
        assert_eq!(signed, format!("sha256={digest}"));
    }

    #[test]
    fn a_timestamp_may_be_five_minutes_off_either_way() {
        for scheme in ["standard", "stripe"] {
            let passes_at = |now| passes(scheme, &signature(scheme, b"{}"), b"{}", now);
            let times = [NOW - 301, NOW - 300, NOW + 300, NOW + 301, i64::MIN];
            assert_eq!(times.map(passes_at), [false, true, true, false, false]);
        }
    }

    #[test]
    fn a_secret_that_gives_no_key_is_refused() {
        for secret in [json!(""), json!([]), json!("whsec_"), json!("whsec_!!")] {
            assert!(verifier("standard", secret).is_err());
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 200, ..Default::default()
        })]

        #[test]
        fn no_made_up_header_passes(
            header in "(v1,|v1=|t=|t=1700000000|sha256=|,| |=|[0-9a-f]{64}|[A-Za-z0-9+/]{43}=|\\PC){0,8}"
        ) {
            for scheme in SCHEMES {
                prop_assert!(!passes(scheme, &header, b"1", NOW));
            }
        }

        #[test]
        fn a_signature_passes_for_its_body_alone_and_only_whole(body: Vec<u8>, cut in 2..40_usize) {
            for scheme in SCHEMES {
                let signed = signature(scheme, &body);
                prop_assert!(passes(scheme, &signed, &body, NOW));
                prop_assert!(!passes(scheme, &signed, &[&body[..], b" "].concat(), NOW));
                prop_assert!(!passes(scheme, &signed[..signed.len() - cut], &body, NOW));
            }
        }

        #[test]
        fn a_good_signature_passes_among_others(other in "v[0-2][,=][A-Za-z0-9+/=]{0,64}") {
            let standard = format!("{other} {} {other}", signature("standard", b"1"));
            prop_assert!(passes("standard", &standard, b"1", NOW));
            let stripe = format!("{other}, {},{other}", signature("stripe", b"1"));
            prop_assert!(passes("stripe", &stripe, b"1", NOW));
        }
    }
}
