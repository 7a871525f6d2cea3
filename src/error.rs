//! The one error type, classed by what to do about it.

use std::{fmt, time::Duration};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Who is at fault, which decides what a driver does next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// The other end is away or unwell: retry for ever.
    Outage,
    /// This message can never go through as it is: dead-letter it.
    Message,
    /// One of several messages sent together is at fault: send each alone to find it.
    /// For a message that was alone in flight this means the same as `Message`.
    Batch,
    /// The set-up is wrong: stop and say how to fix it.
    Config,
}

/// What happened and, where the user can act, what to do. Neither may hold a secret.
#[derive(Debug, Clone)]
pub struct Error(Box<Details>);

#[derive(Debug, Clone)]
struct Details {
    fault: Fault,
    message: String,
    fix: Option<String>,
    sqlstate: Option<String>,
    retry_after: Option<Duration>,
    is_about_size: bool,
    may_be_the_messages: bool,
}

impl Error {
    pub fn new(fault: Fault, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            fault,
            message: message.into(),
            fix: None,
            sqlstate: None,
            retry_after: None,
            is_about_size: false,
            may_be_the_messages: false,
        }))
    }

    pub fn outage(message: impl Into<String>) -> Self {
        Self::new(Fault::Outage, message)
    }

    pub fn rejected(message: impl Into<String>) -> Self {
        Self::new(Fault::Message, message)
    }

    pub fn config(message: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::new(Fault::Config, message).with_fix(fix)
    }

    pub fn with_fix(mut self, fix: impl Into<String>) -> Self {
        self.0.fix = Some(fix.into());
        self
    }

    pub fn with_fault(mut self, fault: Fault) -> Self {
        self.0.fault = fault;
        self
    }

    pub fn with_sqlstate(mut self, sqlstate: impl Into<String>) -> Self {
        self.0.sqlstate = Some(sqlstate.into());
        self
    }

    /// The least time that the other end asked us to wait.
    pub fn with_retry_after(mut self, delay: Duration) -> Self {
        self.0.retry_after = Some(delay);
        self
    }

    /// Marks a refusal that says the message is too large, which a wrong secret never causes.
    pub fn about_size(mut self) -> Self {
        self.0.is_about_size = true;
        self
    }

    /// Marks an outage that may concern only this message, after which the sink can go on. If other
    /// messages then get through, this one is parked.
    pub fn perhaps_the_messages(mut self) -> Self {
        self.0.may_be_the_messages = true;
        self
    }

    /// Puts what we were doing in front of the message.
    pub fn context(mut self, doing: impl fmt::Display) -> Self {
        self.0.message = format!("{doing}: {}", self.0.message);
        self
    }

    /// Rewrites the message and the fix, to take secrets out of them.
    pub fn map_text(mut self, rewrite: impl Fn(&str) -> String) -> Self {
        self.0.message = rewrite(&self.0.message);
        self.0.fix = self.0.fix.as_deref().map(rewrite);
        self
    }

    pub fn fault(&self) -> Fault {
        self.0.fault
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn fix(&self) -> Option<&str> {
        self.0.fix.as_deref()
    }

    pub fn sqlstate(&self) -> Option<&str> {
        self.0.sqlstate.as_deref()
    }

    pub fn retry_after(&self) -> Option<Duration> {
        self.0.retry_after
    }

    pub fn may_be_the_messages(&self) -> bool {
        self.0.may_be_the_messages && self.0.fault == Fault::Outage
    }

    pub fn is_about_size(&self) -> bool {
        self.0.is_about_size
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())?;
        match self.fix() {
            Some(fix) => write!(f, " (fix: {fix})"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {}

/// A library's error with its causes, which is where the useful part usually is.
pub fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

/// Gives a network call its deadline. `what` completes "… did not finish within 30s".
pub async fn within<T>(
    deadline: Duration,
    what: &str,
    call: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::time::timeout(deadline, call)
        .await
        .unwrap_or_else(|_| {
            let deadline = humantime::format_duration(deadline);
            Err(Error::outage(format!(
                "{what} did not finish within {deadline}"
            )))
        })
}
