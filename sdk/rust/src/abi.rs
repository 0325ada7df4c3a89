//! The numbers and names of the ABI.

use std::fmt;

pub const MAX_NAME_SIZE: usize = 128;
pub const MAX_SCAN_ENTRIES: usize = 1000;

/// An export that the host calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Callback {
    Call,
    Init,
    Restart,
    Recover,
    Upgrade,
    WorkRemaining,
    Migrate,
    Expand,
    ScheduleRecover,
    Aggregate,
    Job,
    Summarize,
    Timer,
    Message,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Status {
    Ok,
    Error,
    Unhandled,
    Reroute,
    More,
    Permanent,
    RetryAfter,
}

#[derive(Clone, Copy)]
pub enum Field {
    Method,
    Key,
    CallId,
    Pool,
    Container,
    Containers,
    Node,
    Epoch,
    Version,
}

#[derive(Clone, Copy)]
pub enum Level {
    Debug,
    Info,
    Warn,
    Error,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Metric {
    Counter,
    Gauge,
}

/// Why the host refused a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    /// There is no such thing.
    NotFound,
    /// The pool has no grant for it, or this callback may not do it.
    Denied,
    /// It passes a limit.
    TooLarge,
    /// It is malformed.
    Invalid,
    /// The node does not offer it.
    Unsupported,
    /// The host tried, without success.
    Failed,
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Code::NotFound => "not found",
            Code::Denied => "denied",
            Code::TooLarge => "too large",
            Code::Invalid => "invalid",
            Code::Unsupported => "unsupported",
            Code::Failed => "failed",
        })
    }
}

impl std::error::Error for Code {}
