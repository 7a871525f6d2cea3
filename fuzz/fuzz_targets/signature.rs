//! No scheme accepts a request from someone who lacks the secret.

#![no_main]

use http::{HeaderMap, HeaderValue};
use libfuzzer_sys::fuzz_target;
use pg_tide::backend::{Secrets, Settings, webhook::signature::Verifier};
use serde_json::json;

const SCHEMES: [(&str, &str); 4] = [
    ("standard", "webhook-signature"),
    ("stripe", "stripe-signature"),
    ("github", "x-hub-signature-256"),
    ("hmac-sha256", "x-signature"),
];

fuzz_target!(|input: (&[u8], &[u8], &[u8], &[u8])| {
    let (signature, id, timestamp, body) = input;
    for (scheme, header) in SCHEMES {
        let config = json!({"scheme": scheme, "secret": "not known to the sender"});
        let settings = Settings::new(&config, &Secrets::default()).unwrap();
        let verifier = Verifier::configure(settings).unwrap();
        let given = [
            (header, signature),
            ("webhook-id", id),
            ("webhook-timestamp", timestamp),
        ];
        let mut headers = HeaderMap::new();
        for (name, value) in given {
            if let Ok(value) = HeaderValue::from_bytes(value) {
                headers.insert(name, value);
            }
        }
        assert!(verifier.verify(&headers, body, 0).is_err());
    }
});
