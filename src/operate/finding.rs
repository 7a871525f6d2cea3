//! One thing that was looked at, and what to do about it.

use serde::Serialize;

use crate::error::Error;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Ok,
    /// It could not be checked.
    Skipped,
    /// Delivery works, but something deserves attention.
    Warning,
    /// Delivery does not work, or will not.
    Failed,
}

#[derive(Debug, Clone, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub level: Level,
    pub message: String,
    pub fix: Option<String>,
    /// The fix on managed PostgreSQL, where that differs.
    pub managed: Option<String>,
}

impl Finding {
    pub fn new(check: &'static str, level: Level, message: impl Into<String>) -> Self {
        Self {
            check,
            level,
            message: message.into(),
            fix: None,
            managed: None,
        }
    }

    pub fn ok(check: &'static str, message: impl Into<String>) -> Self {
        Self::new(check, Level::Ok, message)
    }

    pub fn warning(
        check: &'static str,
        message: impl Into<String>,
        fix: impl Into<String>,
    ) -> Self {
        Self::new(check, Level::Warning, message).with_fix(fix)
    }

    pub fn failed(check: &'static str, message: impl Into<String>, fix: impl Into<String>) -> Self {
        Self::new(check, Level::Failed, message).with_fix(fix)
    }

    pub fn from_error(check: &'static str, error: &Error) -> Self {
        Self {
            fix: error.fix().map(str::to_owned),
            ..Self::new(check, Level::Failed, error.message())
        }
    }

    fn with_fix(mut self, fix: impl Into<String>) -> Self {
        self.fix = Some(fix.into());
        self
    }

    pub fn on_managed(mut self, fix: impl Into<String>) -> Self {
        self.managed = Some(fix.into());
        self
    }

    /// For a fix by `ALTER SYSTEM`, which managed servers refuse.
    pub fn on_managed_set(self, parameter: &str) -> Self {
        self.on_managed(format!(
            "set {parameter} in the parameter group (RDS), the database flags (Cloud SQL) or \
             the server parameters (Azure)"
        ))
    }
}
