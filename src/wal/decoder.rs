//! From the bytes of a replication connection to events, without I/O and without copying.

use bytes::{Buf, BytesMut};
use pgwire_replication::protocol::PG_EPOCH_MICROS;

use super::{Event, frame};
use crate::{
    error::{Error, Result},
    message::{Lsn, Timestamp},
    pg,
};

/// Our frames hold at most 64 KiB of text. Anything longer than this is someone else's, may be
/// hundreds of megabytes, and is discarded as it arrives.
const LONGEST_MESSAGE: usize = 96 * 1024;
const READ_SIZE: usize = 256 * 1024;
/// The tag and the length.
const HEADER: usize = 5;

#[derive(Default)]
pub struct Decoder {
    buffer: BytesMut,
    /// Bytes at the front of the buffer that are done with, or still to come and to be discarded.
    consumed: usize,
    /// The server has asked for a status update.
    pub reply_requested: bool,
    /// About the latest message.
    pub(super) sent: Sent,
}

/// When the server sent a message, and when its transaction had committed, by the server's clock.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sent {
    pub at: Timestamp,
    pub committed_at: Timestamp,
}

impl Decoder {
    /// The buffer to read into, with room for a large read.
    pub fn buffer(&mut self) -> &mut BytesMut {
        let discard = self.consumed.min(self.buffer.len());
        self.buffer.advance(discard);
        self.consumed -= discard;
        self.buffer.reserve(READ_SIZE);
        &mut self.buffer
    }

    pub fn next_event(&mut self) -> Result<Option<Event<'_>>> {
        loop {
            let unread = self.buffer.get(self.consumed..).unwrap_or_default();
            let Some(([tag, length @ ..], rest)) = unread.split_first_chunk::<HEADER>() else {
                return Ok(None);
            };
            let length = (u32::from_be_bytes(*length) as usize)
                .checked_sub(4)
                .ok_or_else(malformed)?;
            if length > LONGEST_MESSAGE {
                self.consumed += HEADER + length;
                return Ok(Some(Event::Foreign));
            }
            let Some(body) = rest.get(..length) else {
                return Ok(None);
            };
            self.consumed += HEADER + length;
            match tag {
                b'd' => {
                    let event = copy_data(body, &mut self.reply_requested, &mut self.sent);
                    if let Some(event) = event.ok_or_else(malformed)? {
                        return Ok(Some(event));
                    }
                }
                b'E' => return Err(pg::server_error(body)),
                b'c' | b'C' => return Err(Error::outage("PostgreSQL ended the stream")),
                // Notices and changed settings.
                _ => {}
            }
        }
    }
}

fn malformed() -> Error {
    Error::outage("the replication stream is malformed")
}

/// `None` if malformed; `Some(None)` for a message that means nothing to us.
fn copy_data<'a>(
    mut body: &'a [u8],
    reply_requested: &mut bool,
    sent: &mut Sent,
) -> Option<Option<Event<'a>>> {
    let kind = body.try_get_u8().ok()?;
    let lsn = Lsn(body.try_get_u64().ok()?);
    if kind == b'k' {
        *reply_requested |= *body.get(8)? != 0;
        return Some(Some(Event::Keepalive(lsn)));
    }
    body = body.get(8..).filter(|_| kind == b'w')?;
    let time = |micros: i64| Timestamp(micros.saturating_add(PG_EPOCH_MICROS));
    sent.at = time(body.try_get_i64().ok()?);

    Some(match body.try_get_u8().ok()? {
        b'B' => {
            let commit_lsn = Lsn(body.try_get_u64().ok()?);
            sent.committed_at = time(body.try_get_i64().ok()?);
            Some(Event::Begin {
                commit_lsn,
                committed_at: sent.committed_at,
                xid: body.try_get_u32().ok()?,
            })
        }
        b'C' => {
            let end_lsn = Lsn(body.get(9..)?.try_get_u64().ok()?);
            Some(Event::Commit { end_lsn })
        }
        b'M' => {
            let transactional = body.first()? & 1 == 1;
            if !transactional {
                // It has no commit, and the last one's age would make it look like a backlog.
                sent.committed_at = sent.at;
            }
            let named = body.get(9..)?;
            let (prefix, rest) = named.split_at(memchr::memchr(0, named)?);
            Some(match transactional && prefix == frame::PREFIX {
                true => Event::Message(rest.get(5..)?),
                false => Event::Foreign,
            })
        }
        // Origins, rows of a table that someone added to the publication, a stray stream abort.
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wire(pgoutput: &[u8]) -> Vec<u8> {
        let length = (4 + 25 + pgoutput.len()) as u32;
        [b"d", &length.to_be_bytes()[..], b"w", &[0; 24], pgoutput].concat()
    }

    fn message(transactional: bool, prefix: &str, content: &[u8]) -> Vec<u8> {
        let length = (content.len() as u32).to_be_bytes();
        let head = [b'M', transactional as u8, 0, 0, 0, 0, 0, 0, 0, 0];
        wire(&[&head, prefix.as_bytes(), b"\0", &length, content].concat())
    }

    /// Feeds the bytes in pieces, and returns the events and the largest that the buffer became.
    fn decode(bytes: &[u8], piece: usize) -> (Vec<String>, usize) {
        let mut decoder = Decoder::default();
        let (mut events, mut largest) = (Vec::new(), 0);
        for piece in bytes.chunks(piece) {
            decoder.buffer().extend_from_slice(piece);
            largest = largest.max(decoder.buffer.capacity());
            while let Some(event) = decoder.next_event().unwrap() {
                events.push(format!("{event:?}"));
            }
        }
        (events, largest)
    }

    #[test]
    fn only_transactional_messages_with_our_prefix_are_passed_on_however_the_bytes_are_split() {
        let stream = [
            message(true, "pg_tide", &[1]),
            message(false, "pg_tide", &[2]),
            wire(b"A\0\0\0\x01\0\0\0\x01"),
            message(true, "pg_tide2", &[3]),
            message(true, "pg_tide", &[4]),
        ]
        .concat();
        for piece in 1..stream.len() {
            let expected = ["Message([1])", "Foreign", "Foreign", "Message([4])"];
            assert_eq!(decode(&stream, piece).0, expected);
        }
    }

    #[test]
    fn a_huge_message_is_discarded_without_being_held() {
        let huge = message(true, "pg_tide", &vec![b'd'; 20 << 20]);
        let stream = [huge, message(true, "pg_tide", &[4])].concat();
        let (events, largest) = decode(&stream, 60_000);
        assert_eq!(events, ["Foreign", "Message([4])"]);
        assert!(largest < 1 << 20, "{largest}");
    }

    #[test]
    fn a_truncated_message_is_an_error() {
        let mut decoder = Decoder::default();
        decoder.buffer().extend(wire(b"B\0\0"));
        assert!(decoder.next_event().is_err());
    }
}
