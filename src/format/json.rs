//! Writes JSON around payloads that are never parsed, without allocating.

use crate::message::{Lsn, Timestamp};

pub(super) struct Writer<'a>(pub &'a mut Vec<u8>);

impl Writer<'_> {
    /// Bytes that are JSON already.
    pub fn raw(&mut self, json: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(json.as_ref());
        self
    }

    pub fn number(&mut self, number: i64) -> &mut Self {
        self.raw(itoa::Buffer::new().format(number))
    }

    pub fn string(&mut self, text: &str) -> &mut Self {
        // Writing a string to a vector cannot fail.
        let _ = serde_json::to_writer(&mut *self.0, text);
        self
    }

    pub fn optional(&mut self, text: Option<&str>) -> &mut Self {
        match text {
            Some(text) => self.string(text),
            None => self.raw("null"),
        }
    }

    /// A part of a string: escaped, without the quotes.
    pub fn fragment(&mut self, text: &str) -> &mut Self {
        let start = self.0.len();
        self.string(text);
        self.0.pop();
        self.0.remove(start);
        self
    }

    /// As PostgreSQL prints it, in quotes.
    pub fn lsn(&mut self, Lsn(lsn): Lsn) -> &mut Self {
        self.raw("\"").hex((lsn >> 32) as u32).raw("/");
        self.hex(lsn as u32).raw("\"")
    }

    fn hex(&mut self, number: u32) -> &mut Self {
        let digits = (0..=number.max(1).ilog2() / 4).rev();
        let digit = |place: u32| b"0123456789ABCDEF"[(number >> (place * 4)) as usize & 15];
        self.0.extend(digits.map(digit));
        self
    }

    /// As `Timestamp` displays it, in quotes.
    pub fn time(&mut self, time: Timestamp) -> &mut Self {
        let instant = jiff::Timestamp::from_microsecond(time.0).unwrap_or_default();
        let civil = jiff::tz::Offset::UTC.to_datetime(instant);
        if civil.year() < 0 {
            return self.string(&time.to_string());
        }
        let mut text = *b"\"0000-00-00T00:00:00.000000Z\"";
        let fields = [
            (1..5, civil.year() as u32),
            (6..8, civil.month() as u32),
            (9..11, civil.day() as u32),
            (12..14, civil.hour() as u32),
            (15..17, civil.minute() as u32),
            (18..20, civil.second() as u32),
            (21..27, civil.subsec_nanosecond() as u32 / 1000),
        ];
        for (place, mut value) in fields {
            for digit in text[place].iter_mut().rev() {
                *digit = b'0' + (value % 10) as u8;
                value /= 10;
            }
        }
        self.raw(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_and_lsns_are_written_as_they_display() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let lsn = Lsn(random.u64(..) >> random.u32(..64));
            let time = Timestamp(random.i64(..) >> random.u32(..20));
            let mut out = Vec::new();
            Writer(&mut out).lsn(lsn).time(time);
            let expected = format!("\"{lsn}\"\"{time}\"");
            assert_eq!(String::from_utf8(out).unwrap(), expected);
        }
    }
}
