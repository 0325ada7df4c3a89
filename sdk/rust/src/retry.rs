//! Failures that tell the node whether and when to try again.

use std::time::Duration;
use std::{error, fmt, iter};

use crate::Error;
use crate::abi::Status;
use crate::record::{Value, record};

/// A failure that no retry can mend, such as a malformed message. The node
/// makes the message or timer a dead letter at once, or sets the summary aside.
/// To the caller of a method it is an ordinary error.
///
/// ```
/// use meshhost::{Context, Message, Permanent, Result};
///
/// fn take(c: &Context, m: Message) -> Result<&'static str> {
///     let name = String::from_utf8(m.body).map_err(Permanent::new)?;
///     c.put(name, "seen");
///     Ok("")
/// }
/// ```
#[derive(Debug)]
pub struct Permanent(Error);

impl Permanent {
    /// Marks an error or a string.
    pub fn new(error: impl Into<Error>) -> Self {
        Permanent(error.into())
    }
}

impl fmt::Display for Permanent {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl error::Error for Permanent {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        self.0.source()
    }
}

/// A failure that is not worth another attempt until a delay has passed. The
/// pool's retry policy still decides when to give up. To the caller of a method
/// it is an ordinary error.
#[derive(Debug)]
pub struct RetryAfter {
    delay: Duration,
    error: Error,
}

impl RetryAfter {
    /// Marks an error or a string.
    pub fn new(delay: Duration, error: impl Into<Error>) -> Self {
        let error = error.into();
        RetryAfter { delay, error }
    }
}

impl fmt::Display for RetryAfter {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl error::Error for RetryAfter {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        self.error.source()
    }
}

/// The ABI's `RetryAfter`.
pub(crate) struct RetryRecord {
    /// In nanoseconds, and at most `i64::MAX`.
    pub delay: u64,
    pub message: String,
}

record!(RetryRecord { delay, message });

/// Gives the status and output of a callback that failed. The outermost mark counts.
pub(crate) fn failure_status(error: &(dyn error::Error + 'static)) -> (Status, Vec<u8>) {
    let message = error.to_string();
    for cause in iter::successors(Some(error), |cause| cause.source()) {
        if cause.is::<Permanent>() {
            return (Status::Permanent, message.into_bytes());
        }
        if let Some(retry) = cause.downcast_ref::<RetryAfter>() {
            let delay = retry.delay.as_nanos().min(i64::MAX as u128) as u64;
            return (Status::RetryAfter, RetryRecord { delay, message }.encode());
        }
    }
    (Status::Error, message.into_bytes())
}
