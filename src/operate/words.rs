//! Numbers and names as people read and type them.

use indicatif::{HumanBytes, HumanCount};

/// "1 message", "1,200 messages".
pub fn count(number: i64, noun: &str) -> String {
    let ending = match number {
        1 => "",
        _ if noun.ends_with('x') => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", HumanCount(number.unsigned_abs()))
}

pub fn bytes(number: i64) -> String {
    HumanBytes(number.max(0) as u64).to_string()
}

pub fn span(seconds: f64) -> String {
    let whole = seconds as u64;
    match seconds {
        ..0.01 => format!("{:.1}ms", seconds * 1e3),
        ..1.0 => format!("{:.0}ms", seconds * 1e3),
        ..60.0 => format!("{seconds:.1}s"),
        ..3600.0 => format!("{}m {}s", whole / 60, whole % 60),
        ..86400.0 => format!("{}h {}m", whole / 3600, whole % 3600 / 60),
        _ => format!("{}d {}h", whole / 86400, whole % 86400 / 3600),
    }
}

/// A name as one word of a command that may be pasted into a shell.
pub fn shell(name: &str) -> String {
    match name
        .chars()
        .all(|c| c.is_alphanumeric() || "-_.".contains(c))
    {
        true => name.to_owned(),
        false => format!("'{}'", name.replace('\'', r"'\''")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spans_keep_two_units_at_most() {
        let spans = [0.0012, 0.25, 3.0, 61.0, 7300.0, 90000.0].map(span);
        assert_eq!(spans, ["1.2ms", "250ms", "3.0s", "1m 1s", "2h 1m", "1d 1h"]);
    }

    #[test]
    fn a_name_stays_one_word_in_a_shell() {
        assert_eq!(shell("orders-nats"), "orders-nats");
        assert_eq!(shell("it's $(x)"), r"'it'\''s $(x)'");
    }
}
