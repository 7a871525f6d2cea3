//! The frame that a publish writes to the WAL. Integers are big-endian.
//!
//! JSON is published in version 1, which the previous release reads too. All else needs version 2.
//!
//! | Bytes | Field |
//! |---|---|
//! | 1 | version, 1 or 2 |
//! | 4 | outbox number |
//! | 8 | message id |
//! | 8 | full id of the top-level transaction |
//! | 8 | `created_at`, in microseconds since 2000 |
//! | 1 | from version 2: the kind, 0 for JSON, 1 for bytes and 2 for a tombstone |
//! | 4 | from version 2: id of the transaction or subtransaction that wrote the row |
//! | 4 | length of the headers, or all ones for a reference, which has no text |
//! | … | headers as UTF-8 JSON, then the payload |
//! | 32 | HMAC-SHA256 of everything before it, in every version |

use bytes::Buf;
use hmac::{Hmac, KeyInit, Mac};
use pgwire_replication::protocol::PG_EPOCH_MICROS;
use sha2::Sha256;

use crate::message::{Kind, MessageId, OutboxId, Timestamp};

pub const PREFIX: &[u8] = b"pg_tide";
const REFERENCE: u32 = u32::MAX;
const SIGNATURE_LEN: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Frame<'a> {
    pub outbox: OutboxId,
    pub id: MessageId,
    pub xid: u64,
    pub created_at: Timestamp,
    pub kind: Kind,
    /// The row's `xmin`, which tells a message that was rolled back to a savepoint. Version 1 has none.
    pub writer: Option<u32>,
    /// Headers and payload. `None` when they must be read from the table.
    pub text: Option<(&'a [u8], &'a [u8])>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    Forged,
    /// Correctly signed, so it is a real message that this relay is too old to read.
    UnknownVersion(u8),
}

#[derive(Clone)]
pub struct SigningKey(Hmac<Sha256>);

impl SigningKey {
    pub fn new(key: &[u8]) -> Self {
        Self(Hmac::new_from_slice(key).expect("HMAC takes a key of any length"))
    }

    /// Checks the signature before anything else is read.
    pub fn open<'a>(&self, content: &'a [u8]) -> Result<Frame<'a>, Refusal> {
        let (signed, signature) = content
            .split_last_chunk::<SIGNATURE_LEN>()
            .ok_or(Refusal::Forged)?;
        let mac = self.0.clone().chain_update(signed);
        mac.verify_slice(signature).map_err(|_| Refusal::Forged)?;
        match signed.split_first() {
            Some((&version @ (1 | 2), fields)) => parse(version, fields).ok_or(Refusal::Forged),
            Some((&version, _)) => Err(Refusal::UnknownVersion(version)),
            None => Err(Refusal::Forged),
        }
    }

    /// Appends the signature to a frame's bytes, as the SQL does.
    pub fn sign(&self, mut unsigned: Vec<u8>) -> Vec<u8> {
        let mac = self.0.clone().chain_update(&unsigned);
        unsigned.extend(mac.finalize().into_bytes());
        unsigned
    }
}

fn parse(version: u8, mut fields: &[u8]) -> Option<Frame<'_>> {
    let outbox = OutboxId(fields.try_get_i32().ok()?);
    let id = MessageId(fields.try_get_i64().ok()?);
    let xid = fields.try_get_u64().ok()?;
    let created_at = Timestamp(fields.try_get_i64().ok()?.saturating_add(PG_EPOCH_MICROS));
    let (kind, writer) = match version {
        1 => (Kind::Json, None),
        _ => (
            *Kind::ALL.get(usize::from(fields.try_get_u8().ok()?))?,
            Some(fields.try_get_u32().ok()?),
        ),
    };
    let text = match fields.try_get_u32().ok()? {
        REFERENCE => None,
        headers_len => Some(fields.split_at_checked(headers_len as usize)?),
    };
    Some(Frame {
        outbox,
        id,
        xid,
        created_at,
        kind,
        writer,
        text,
    })
}

impl Frame<'_> {
    /// The bytes that the SQL signs. The relay itself never writes frames; tests and simulations do.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![if self.writer.is_some() { 2 } else { 1 }];
        bytes.extend(self.outbox.0.to_be_bytes());
        bytes.extend(self.id.0.to_be_bytes());
        bytes.extend(self.xid.to_be_bytes());
        bytes.extend((self.created_at.0 - PG_EPOCH_MICROS).to_be_bytes());
        if let Some(writer) = self.writer {
            bytes.push(self.kind as u8);
            bytes.extend(writer.to_be_bytes());
        }
        match self.text {
            None => bytes.extend(REFERENCE.to_be_bytes()),
            Some((headers, payload)) => {
                bytes.extend((headers.len() as u32).to_be_bytes());
                bytes.extend([headers, payload].concat());
            }
        }
        bytes
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn a_version_1_frame_as_postgresql_wrote_it_stays_readable() {
        let unsigned = "0100000001000000000000000100000000000002da00030604ef4f1223000000027b7d\
                        7b2261223a20317d";
        let key = SigningKey::new(b"key");
        let signed = key.sign(hex::decode(unsigned).unwrap());
        let frame = key.open(&signed).unwrap();
        assert_eq!((frame.outbox.0, frame.id.0, frame.xid), (1, 1, 730));
        assert_eq!(frame.created_at.to_string(), "2026-12-20T00:53:14.704419Z");
        assert_eq!(frame.text, Some((&b"{}"[..], &br#"{"a": 1}"#[..])));
    }

    #[test]
    fn a_version_2_frame_keeps_its_layout() {
        let unsigned = "0200000001000000000000000100000000000002da00030604ef4f1223\
                        01000002db000000027b7d00ff";
        let key = SigningKey::new(b"key");
        let signed = key.sign(hex::decode(unsigned).unwrap());
        let frame = key.open(&signed).unwrap();
        assert_eq!((frame.xid, frame.writer), (730, Some(731)));
        let text = Some((&b"{}"[..], &b"\0\xff"[..]));
        assert_eq!((frame.kind, frame.text), (Kind::Bytes, text));
    }

    #[test]
    fn a_signed_frame_of_a_later_version_is_not_taken_for_junk() {
        let key = SigningKey::new(b"key");
        let signed = key.sign(vec![3, 0, 0]);
        assert_eq!(key.open(&signed), Err(Refusal::UnknownVersion(3)));
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_frame_survives_the_trip_and_no_changed_bit_does(
            id: i64, xid: u64, text: Option<(Vec<u8>, Vec<u8>)>, bit: usize,
            writer: Option<u32>, kind in 0..3_usize,
        ) {
            let key = SigningKey::new(b"key");
            let frame = Frame {
                outbox: OutboxId(7),
                id: MessageId(id),
                xid,
                created_at: Timestamp(5),
                kind: writer.map_or(Kind::Json, |_| Kind::ALL[kind]),
                writer,
                text: text.as_ref().map(|(headers, payload)| (&headers[..], &payload[..])),
            };
            let mut signed = key.sign(frame.to_bytes());
            prop_assert_eq!(key.open(&signed), Ok(frame));
            prop_assert_eq!(SigningKey::new(b"other").open(&signed), Err(Refusal::Forged));

            let bit = bit % (signed.len() * 8);
            signed[bit / 8] ^= 1 << (bit % 8);
            prop_assert_eq!(key.open(&signed), Err(Refusal::Forged));
        }

        #[test]
        fn signed_junk_is_refused_or_read_as_it_was_written(version in 1..=2_u8, fields: Vec<u8>) {
            let key = SigningKey::new(b"key");
            let unsigned = [&[version], &fields[..]].concat();
            let signed = key.sign(unsigned.clone());
            match key.open(&signed) {
                Ok(frame) => prop_assert_eq!(&frame.to_bytes()[..21], &unsigned[..21]),
                Err(refusal) => prop_assert_eq!(refusal, Refusal::Forged),
            }
        }
    }
}
