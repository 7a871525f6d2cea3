//! A replication stream means the same however the network splits it.

#![no_main]

use libfuzzer_sys::fuzz_target;
use pg_tide::wal::Decoder;

fn decode(bytes: &[u8], piece: usize) -> Vec<String> {
    let (mut decoder, mut events) = (Decoder::default(), Vec::new());
    for piece in bytes.chunks(piece) {
        decoder.buffer().extend_from_slice(piece);
        while let Some(event) = decoder.next_event().transpose() {
            events.push(format!("{event:?}"));
            if event.is_err() {
                return events;
            }
        }
    }
    events
}

fuzz_target!(|input: (u8, Vec<(bool, &[u8])>)| {
    let (piece, parts) = input;
    let mut bytes = Vec::new();
    for (is_wrapped, part) in parts {
        // Chance alone would seldom get past the envelope to pgoutput's messages.
        if is_wrapped {
            bytes.push(b'd');
            bytes.extend((4 + 25 + part.len() as u32).to_be_bytes());
            bytes.push(b'w');
            bytes.extend([0; 24]);
        }
        bytes.extend(part);
    }
    let piece = usize::from(piece) + 1;
    assert_eq!(decode(&bytes, piece), decode(&bytes, usize::MAX));
});
