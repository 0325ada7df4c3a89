//! Durable timers.

use std::time::{Duration, SystemTime};

use crate::abi::Callback;
use crate::record::{Malformed, Value, record};
use crate::{Code, Context, Plugin, Result};

/// One of a container's timers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Timer {
    /// Its name, which no other timer of the container has.
    pub name: String,
    /// The time for which it was set. It may fire later.
    pub due: SystemTime,
    /// What it was set with.
    pub payload: Vec<u8>,
}

record!(Timer { name, due, payload });

/// Gives Unix nanoseconds, held to the years from 1970 to 2262 that the ABI can tell.
fn nanoseconds(time: SystemTime) -> i64 {
    let since = time.duration_since(SystemTime::UNIX_EPOCH);
    i64::try_from(since.unwrap_or_default().as_nanos()).unwrap_or(i64::MAX)
}

pub(crate) fn time_at(nanoseconds: i64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(nanoseconds.try_into().unwrap_or(0))
}

impl Value for SystemTime {
    fn write(&self, out: &mut Vec<u8>) {
        nanoseconds(*self).write(out);
    }

    fn decode(contents: &[u8]) -> Result<Self, Malformed> {
        i64::decode(contents).map(time_at)
    }
}

impl Context {
    /// Sets a timer when the call commits, in place of any of that name. It fires
    /// once, and at once if `due` has passed.
    ///
    /// # Errors
    ///
    /// [`Code::TooLarge`] for a payload over 64 KiB or a name over 128 bytes, and
    /// [`Code::Denied`] in a callback that has no state.
    pub fn set_timer(
        &self,
        name: &str,
        due: SystemTime,
        payload: impl AsRef<[u8]>,
    ) -> Result<(), Code> {
        let due = nanoseconds(due);
        self.link.set_timer(name, due, payload.as_ref())
    }

    /// Cancels a timer when the call commits. A missing one is no error.
    ///
    /// # Errors
    ///
    /// [`Code::Denied`] in a callback that has no state.
    pub fn cancel_timer(&self, name: &str) -> Result<(), Code> {
        self.link.cancel_timer(name)
    }
}

impl Plugin {
    /// Registers what runs when a timer is due. To repeat, it sets the timer again.
    /// Failures are treated as in [`on_message`](Self::on_message).
    pub fn on_timer(self, f: impl Fn(&Context, Timer) -> Result + 'static) -> Self {
        self.on(Callback::Timer, f)
    }
}
