//! Scheduled jobs.

use std::fmt;
use std::time::SystemTime;

use crate::abi::Callback;
use crate::record::record;
use crate::{Context, Plugin, Result};

/// One step of a scheduled run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Job {
    /// The job's name.
    pub name: String,
    /// The time for which the run was scheduled. It may start later.
    pub scheduled: SystemTime,
    /// What the job was defined with.
    pub input: Vec<u8>,
    /// What the last step left, of this run or of one that did not finish. Empty at first.
    pub checkpoint: Vec<u8>,
}

record!(Job {
    name,
    scheduled,
    input,
    checkpoint
});

/// Returned as a job's error, it commits the step and has the job called again
/// with these bytes, at most 64 KiB, as its checkpoint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct More(pub Vec<u8>);

impl fmt::Display for More {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("only a job can ask to be called again")
    }
}

impl std::error::Error for More {}

impl Plugin {
    /// Registers the body of the jobs that name no method. It gives the run's
    /// result, as bytes or text, or [`More`] as its error.
    pub fn on_job<R: Into<Vec<u8>>>(
        self,
        f: impl Fn(&Context, Job) -> Result<R> + 'static,
    ) -> Self {
        self.on(Callback::Job, move |c, job| f(c, job).map(R::into))
    }
}
