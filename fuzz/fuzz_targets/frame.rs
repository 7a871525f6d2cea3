//! No bytes open without their signature, and signed ones are read exactly or refused.

#![no_main]

use libfuzzer_sys::fuzz_target;
use pg_tide::wal::frame::{Refusal, SigningKey};

fuzz_target!(|bytes: &[u8]| {
    let key = SigningKey::new(b"the key");
    assert_eq!(key.open(bytes), Err(Refusal::Forged));

    let signed = key.sign(bytes.to_vec());
    if let Ok(frame) = key.open(&signed) {
        let written = key.sign(frame.to_bytes());
        assert_eq!(key.open(&written), Ok(frame));
    }
});
