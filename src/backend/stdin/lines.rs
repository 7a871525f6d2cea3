//! Cuts a stream into lines without decoding it, so that a bad line keeps its bytes.

use std::io::{self, Read};

use bytes::{Buf, Bytes, BytesMut};

use crate::format::decode::{MAX_BYTES, Wide};

const READ_BYTES: usize = 64 << 10;
/// A longer line comes in pieces, each of which the decoder refuses, and memory stays bounded.
const LONGEST: usize = MAX_BYTES + 4;

pub struct Lines<R> {
    input: R,
    buffer: BytesMut,
    /// The buffer holds no line end before this.
    searched: usize,
    /// Known once the first bytes are.
    wide: Option<Option<Wide>>,
    ended: bool,
}

impl<R: Read> Lines<R> {
    pub fn new(input: R) -> Self {
        Self {
            input,
            buffer: BytesMut::new(),
            searched: 0,
            wide: None,
            ended: false,
        }
    }

    /// Waits for a line that is not blank, and gives all that are complete. None at the end.
    pub fn read(&mut self) -> io::Result<Option<Vec<Bytes>>> {
        let mut lines = Vec::new();
        while lines.is_empty() {
            if self.ended {
                return Ok(None);
            }
            self.fill()?;
            // One line of UTF-8 may be all there is for a long time, and may be shorter than this.
            let is_telling =
                self.buffer.len() >= 4 || matches!(*self.buffer, [1..0x80, 1..=255, ..]);
            if self.wide.is_none() && (is_telling || self.ended) {
                self.wide = Some(Wide::detect(&self.buffer));
            }
            while let Some(wide) = self.wide
                && let Some(line) = self.cut(wide)
            {
                lines.extend((!is_blank(&line, wide)).then_some(line));
            }
        }
        Ok(Some(lines))
    }

    fn fill(&mut self) -> io::Result<()> {
        let mut chunk = [0; READ_BYTES];
        match self.input.read(&mut chunk) {
            Ok(0) => self.ended = true,
            Ok(count) => self.buffer.extend_from_slice(&chunk[..count]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn cut(&mut self, wide: Option<Wide>) -> Option<Bytes> {
        let width = wide.map_or(1, |wide| wide.width);
        let unsearched = &self.buffer[self.searched..];
        let found = match wide {
            None => memchr::memchr2(b'\n', b'\r', unsearched),
            Some(wide) => (unsearched.chunks_exact(width))
                .position(|unit| matches!(wide.value(unit), 0x0a | 0x0d)),
        };
        let (length, separator) = match found {
            Some(units) => (self.searched + units * width, width),
            None if self.buffer.len() >= LONGEST => (LONGEST, 0),
            None if self.ended && !self.buffer.is_empty() => (self.buffer.len(), 0),
            None => {
                self.searched = self.buffer.len() / width * width;
                return None;
            }
        };
        let line = self.buffer.split_to(length).freeze();
        self.buffer.advance(separator);
        self.searched = 0;
        Some(line)
    }
}

/// Nothing but spaces, a byte-order mark, or the Ctrl-Z and NUL that old tools end a file with.
fn is_blank(line: &[u8], wide: Option<Wide>) -> bool {
    let is_padding = |value: u32| matches!(value, 0 | 0x09 | 0x1a | 0x20 | 0xfeff);
    match wide {
        Some(wide) => (line.chunks(wide.width)).all(|unit| is_padding(wide.value(unit))),
        None => {
            let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
            line.iter().all(|byte| is_padding((*byte).into()))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Trickle<'a>(&'a [u8], usize);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            let count = self.1.min(buffer.len());
            self.0.read(&mut buffer[..count])
        }
    }

    fn lines(input: &[u8], step: usize) -> Vec<Bytes> {
        let mut lines = Lines::new(Trickle(input, step));
        std::iter::from_fn(|| lines.read().unwrap())
            .flatten()
            .collect()
    }

    #[test]
    fn lines_are_the_same_in_any_encoding_however_the_bytes_arrive() {
        // The halves of these two characters look like line ends in UTF-16.
        let (text, expected) = (
            "\u{feff}\r\n1\r\n \n\"Ċਊ\"\r22\n\x1a",
            ["1", "\"Ċਊ\"", "22"],
        );
        let encodings: [fn(&str) -> Vec<u8>; 4] = [
            |text| text.into(),
            |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            |text| (text.chars().flat_map(|c| u32::from(c).to_le_bytes())).collect(),
        ];
        for encode in encodings {
            for step in [1, 3, 1000] {
                assert_eq!(lines(&encode(text), step), expected.map(encode));
                assert_eq!(lines(&encode("7"), step), [encode("7")]);
            }
        }
    }

    #[test]
    fn an_endless_line_is_cut_and_the_next_one_is_whole() {
        let mut input = vec![b'x'; LONGEST + 2 * READ_BYTES];
        input.extend(b"\n{}");
        let lengths: Vec<_> = lines(&input, usize::MAX).iter().map(Bytes::len).collect();
        assert_eq!(lengths, [LONGEST, 2 * READ_BYTES, 2]);
    }
}
