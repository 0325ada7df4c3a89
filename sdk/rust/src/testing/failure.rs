//! How a callback fails on the fake host.

use std::fmt;
use std::time::Duration;

use crate::Reroute;

/// Why a call or callback committed nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The handler returned an error with this text.
    Error(String),
    /// The handler panicked with this text.
    Panic(String),
    /// A limit was passed, which the text names.
    TooLarge(String),
    /// The method asked to run elsewhere.
    Reroute(Reroute),
    /// There is no such method. The text lists those that exist.
    NoMethod(String),
}

/// What a callback that ended with [`Failure::Error`] said about trying again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Advice {
    /// No later attempt can succeed.
    Permanent,
    /// The next attempt is to wait at least this long.
    RetryAfter(Duration),
}

impl Failure {
    pub(super) fn if_over(what: &str, amount: usize, limit: usize) -> Result<(), Self> {
        if amount <= limit {
            return Ok(());
        }
        let text = format!("{what} is too large: {amount}, with a limit of {limit}");
        Err(Failure::TooLarge(text))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Failure::Error(text) | Failure::TooLarge(text) => f.write_str(text),
            Failure::Panic(text) => write!(f, "panic: {text}"),
            Failure::Reroute(route) => route.fmt(f),
            Failure::NoMethod(known) => {
                write!(f, "there is no such method; the plugin has: {known}")
            }
        }
    }
}

impl std::error::Error for Failure {}
