//! What a receiver's answer means: delivered, the message's fault, or its own.

use std::time::Duration;

use http::{StatusCode, header};
use reqwest::Response;

use super::{signature::first_of, unix_time};
use crate::error::{Error, Result};

/// A receiver cannot switch a pipeline off for days by mistake.
const LONGEST_RETRY_AFTER: u64 = 3600;
/// An answer is read this far so that its connection can be used again.
const ANSWER_BYTES: usize = 64 << 10;

pub async fn judge(mut answer: Response) -> Result<()> {
    let mut body = Vec::new();
    while body.len() < ANSWER_BYTES
        && let Ok(Some(chunk)) = answer.chunk().await
    {
        body.extend_from_slice(&chunk);
    }
    let status = answer.status();
    if status.is_success() {
        return Ok(());
    }
    let said = format!("the webhook answered {status}");
    let error = match status.as_u16() {
        code @ (400 | 413 | 422 | 431) => {
            let excerpt = String::from_utf8_lossy(&body[..body.len().min(300)]);
            let error = Error::rejected(match excerpt.trim() {
                "" => said,
                excerpt => format!("{said}: {excerpt}"),
            });
            return Err(match code {
                413 | 431 => error.about_size(),
                _ => error,
            });
        }
        300..400 => {
            Error::outage(said).with_fix("redirects are not followed: set url to the final address")
        }
        401 | 403 => Error::outage(said).with_fix("check signing_secret and headers"),
        _ if status == StatusCode::NOT_FOUND => Error::outage(said).with_fix("check url"),
        _ => Error::outage(said),
    };
    let asked = first_of(answer.headers(), &[header::RETRY_AFTER.as_str()]);
    let asked = asked.and_then(|text| retry_after(text, unix_time()));
    let is_throttled = status == StatusCode::TOO_MANY_REQUESTS;
    let error = error.perhaps_the_messages();
    Err(match asked.or(is_throttled.then_some(Duration::ZERO)) {
        Some(delay) => error.with_retry_after(delay),
        None => error,
    })
}

/// A number of seconds, or a date.
fn retry_after(text: &str, now: i64) -> Option<Duration> {
    let until = || {
        let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text);
        u64::try_from(date.ok()?.as_second() - now).ok()
    };
    let seconds = text.trim().parse().ok().or_else(until)?;
    Some(Duration::from_secs(seconds.min(LONGEST_RETRY_AFTER)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_is_capped() {
        let seconds = |text| retry_after(text, 1_700_000_000).map(|delay| delay.as_secs());
        assert_eq!(seconds("7"), Some(7));
        assert_eq!(seconds("Tue, 14 Nov 2023 22:14:20 GMT"), Some(60));
        assert_eq!(seconds("18446744073709551615"), Some(3600));
        assert_eq!(seconds("Tue, 14 Nov 2023 22:00:00 GMT"), None);
        assert_eq!(seconds("soon"), None);
    }
}
