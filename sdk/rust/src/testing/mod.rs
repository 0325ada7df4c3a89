//! A fake host, so that a plugin's own tests run natively with `cargo test`.
//!
//! It is one container, with the real host's transactions and its limits on
//! calls, state, output, logs, metrics and the size of messages and timers. It
//! does not limit time or memory.

mod effects;
mod failure;
mod limits;
mod link;
mod random;

use std::collections::BTreeMap;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use crate::abi::{Callback, Status};
use crate::plugin::panic_text;
use crate::record::{Single, Value, text};
use crate::retry::RetryRecord;
use crate::{
    Code, Context, Job, Message, Node, Outgoing, Plugin, Publication, Recovery, Reply, Request,
    Reroute, Response, Summary, SummaryRequest, Timer, VersionChange,
};

pub use failure::{Advice, Failure};
use limits::{MAX_CALL_KEY_SIZE, MAX_INPUT_SIZE, MAX_OUTPUT_SIZE};
pub(crate) use {link::Link, random::Random};

const MAX_CHECKPOINT_SIZE: usize = 64 << 10;

type Server = dyn FnMut(&Request) -> Result<Response, Code>;

/// A container that runs a plugin. A test may read and set its fields between calls.
pub struct Host {
    /// The pool's config.
    pub config: BTreeMap<String, String>,
    /// The committed state.
    pub state: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Each line as `level: text`.
    pub logs: Vec<String>,
    /// Counters and gauges.
    pub metrics: BTreeMap<String, f64>,
    /// What committed calls sent, in order. Nothing delivers it.
    pub sent: Vec<Outgoing>,
    /// What committed calls published to topics, streams and the journal, in order.
    pub published: Vec<Publication>,
    /// The timers that are set, by name.
    pub timers: BTreeMap<String, Timer>,
    /// If set, the error of every send, publish, append and record, such as [`Code::Denied`].
    pub refuse_messages: Option<Code>,
    /// The clock, which moves only when the test moves it.
    pub now: SystemTime,
    /// What the last callback said about a retry, if it failed with
    /// [`Permanent`](crate::Permanent) or [`RetryAfter`](crate::RetryAfter).
    pub advice: Option<Advice>,

    plugin: Rc<Plugin>,
    server: Box<Server>,
    random: Random,
    started: bool,
    version: u64,
    calls: u64,
}

impl Host {
    /// Makes an empty container at version 1, early on 1 January 2030.
    pub fn new(plugin: Plugin) -> Self {
        Host {
            config: BTreeMap::new(),
            state: BTreeMap::new(),
            logs: Vec::new(),
            metrics: BTreeMap::new(),
            sent: Vec::new(),
            published: Vec::new(),
            timers: BTreeMap::new(),
            refuse_messages: None,
            now: SystemTime::UNIX_EPOCH + Duration::from_secs(1_893_456_000),
            advice: None,
            plugin: Rc::new(plugin),
            server: Box::new(|_| Err(Code::Denied)),
            random: Random(0),
            started: false,
            version: 1,
            calls: 0,
        }
    }

    /// Sets what answers [`Context::fetch`], which until then is denied.
    pub fn on_fetch(&mut self, f: impl FnMut(&Request) -> Result<Response, Code> + 'static) {
        self.server = Box::new(f);
    }

    /// Runs a method, after the init callback if this is the first call, and
    /// gives its reply as text.
    pub fn call(
        &mut self,
        method: &str,
        key: impl AsRef<[u8]>,
        body: impl AsRef<[u8]>,
    ) -> Result<String, Failure> {
        self.call_bytes(method, key, body).map(|reply| text(&reply))
    }

    /// Is [`call`](Self::call) for a reply that is not text.
    pub fn call_bytes(
        &mut self,
        method: &str,
        key: impl AsRef<[u8]>,
        body: impl AsRef<[u8]>,
    ) -> Result<Vec<u8>, Failure> {
        let (key, body) = (key.as_ref(), body.as_ref());
        Failure::if_over("the call's key", key.len(), MAX_CALL_KEY_SIZE)?;
        Failure::if_over("the call's body", body.len(), MAX_INPUT_SIZE)?;
        self.init_once()?;
        self.run(Callback::Call, method, key, body)
    }

    /// Runs the message callback and gives its reply, or `None` if there is no
    /// such callback.
    pub fn deliver(&mut self, message: &Message) -> Result<Option<Vec<u8>>, Failure> {
        self.init_once()?;
        handled(self.run(Callback::Message, "", &message.key, &message.encode()))
    }

    /// Fires the timers that are due at [`now`](Self::now), earliest first, and
    /// counts them. Those that they set wait for the next time. It stops at one
    /// that fails, which stays set unless its failure is permanent.
    pub fn fire_timers(&mut self) -> Result<usize, Failure> {
        self.init_once()?;
        let mut due: Vec<_> = self.timers.values().cloned().collect();
        due.retain(|timer| timer.due <= self.now);
        due.sort_by_key(|timer| timer.due);
        let mut fired = 0;
        for timer in due {
            if self.timers.get(&timer.name) != Some(&timer) {
                continue; // an earlier one cancelled or replaced it
            }
            self.timers.remove(&timer.name);
            if let Err(failure) = self.callback::<()>(Callback::Timer, "", &timer) {
                if self.advice != Some(Advice::Permanent) {
                    self.timers.insert(timer.name.clone(), timer);
                }
                return Err(failure);
            }
            fired += 1;
        }
        Ok(fired)
    }

    /// Runs a job through all its steps, each as a transaction, and gives its
    /// result, or `None` if there is no such callback. After a failure `job` has
    /// the last checkpoint that committed, so running it again resumes it.
    pub fn run_job(&mut self, job: &mut Job) -> Result<Option<Vec<u8>>, Failure> {
        self.init_once()?;
        loop {
            match self.transact(Callback::Job, "", b"", &job.encode()) {
                Ok((Status::More, checkpoint)) => job.checkpoint = checkpoint,
                ended => return handled(ended.map(|(_, result)| result)),
            }
        }
    }

    /// Gives the plugin's summary, if it writes them.
    pub fn summarize(&mut self, request: &SummaryRequest) -> Result<Option<Summary>, Failure> {
        self.callback(Callback::Summarize, "", request)
    }

    /// Runs what would run after the node started again.
    pub fn restart(&mut self) -> Result<(), Failure> {
        self.start(&[Callback::Restart, Callback::Init], &())
    }

    /// Runs what would run on a new owner.
    pub fn recover(&mut self) -> Result<(), Failure> {
        self.start(&[Callback::Recover, Callback::Init], &())
    }

    /// Runs the upgrade callback as though version `from` had written the state.
    pub fn upgrade(&mut self, from: u64, to: u64) -> Result<(), Failure> {
        self.version = to;
        let change = VersionChange {
            from,
            to,
            from_module: "test".into(),
            to_module: "test".into(),
        };
        self.start(&[Callback::Upgrade], &change)
    }

    /// Asks once how much work the container has left.
    pub fn work_remaining(&mut self) -> Result<u64, Failure> {
        let left = self.callback(Callback::WorkRemaining, "", &())?;
        Ok(left.map_or(0, |Single { value }| value))
    }

    /// Runs what would run before the container moves to a node.
    pub fn migrate(&mut self, to: &Node) -> Result<(), Failure> {
        self.callback::<()>(Callback::Migrate, "", to).map(drop)
    }

    /// Runs what would run after a node joined.
    pub fn expand(&mut self, joined: &Node) -> Result<(), Failure> {
        self.callback::<()>(Callback::Expand, "", joined).map(drop)
    }

    /// Gives the plugin's choice of node, if it makes one.
    pub fn schedule_recover(&mut self, recovery: &Recovery) -> Result<Option<u64>, Failure> {
        let choice = self.callback::<Single<i64>>(Callback::ScheduleRecover, "", recovery)?;
        Ok(choice.and_then(|choice| choice.value.try_into().ok()))
    }

    /// Folds replies as after a fan-out of a method, if the plugin does that.
    pub fn aggregate(
        &mut self,
        method: &str,
        replies: &[Reply],
    ) -> Result<Option<Vec<u8>>, Failure> {
        let value = replies.to_vec();
        self.callback(Callback::Aggregate, method, &Single { value })
    }

    fn init_once(&mut self) -> Result<(), Failure> {
        if self.started {
            return Ok(());
        }
        self.start(&[Callback::Init], &())
    }

    /// Runs the first of the callbacks that the plugin handles.
    fn start(&mut self, choices: &[Callback], input: &impl Value) -> Result<(), Failure> {
        for &callback in choices {
            if let Some(()) = self.callback(callback, "", input)? {
                break;
            }
        }
        self.started = true;
        Ok(())
    }

    fn callback<Out: Value>(
        &mut self,
        callback: Callback,
        method: &str,
        input: &impl Value,
    ) -> Result<Option<Out>, Failure> {
        handled(self.run(callback, method, b"", &input.encode()))
    }

    fn run(
        &mut self,
        callback: Callback,
        method: &str,
        key: &[u8],
        input: &[u8],
    ) -> Result<Vec<u8>, Failure> {
        let (_, output) = self.transact(callback, method, key, input)?;
        Ok(output)
    }

    /// Gives the status and output of a callback that committed.
    fn transact(
        &mut self,
        callback: Callback,
        method: &str,
        key: &[u8],
        input: &[u8],
    ) -> Result<(Status, Vec<u8>), Failure> {
        self.calls += 1;
        let plugin = Rc::clone(&self.plugin);
        // A Context has no lifetime, so its link owns the host for the callback.
        let host = mem::replace(self, Host::new(Plugin::new()));
        let c = Context {
            link: Link::begin(host, callback, method, key),
        };
        let ended = catch_unwind(AssertUnwindSafe(|| plugin.dispatch(&c, callback, input)));
        let advice = ended.as_ref().ok().and_then(advice);
        let mut result = ended
            .map_err(|panic| Failure::Panic(panic_text(&*panic).into()))
            .and_then(outcome);
        *self = c.link.end(&mut result);
        self.advice = advice;
        result
    }
}

/// Gives `None` if the plugin does not handle the callback.
fn handled<Out: Value>(result: Result<Vec<u8>, Failure>) -> Result<Option<Out>, Failure> {
    match result {
        Err(Failure::NoMethod(_)) => Ok(None),
        output => Ok(Some(decode(&output?))),
    }
}

fn advice((status, output): &(Status, Vec<u8>)) -> Option<Advice> {
    match status {
        Status::Permanent => Some(Advice::Permanent),
        Status::RetryAfter => {
            let nanoseconds = decode::<RetryRecord>(output).delay;
            Some(Advice::RetryAfter(Duration::from_nanos(nanoseconds)))
        }
        _ => None,
    }
}

fn outcome((status, output): (Status, Vec<u8>)) -> Result<(Status, Vec<u8>), Failure> {
    Failure::if_over("the output", output.len(), MAX_OUTPUT_SIZE)?;
    match status {
        Status::Ok => Ok((status, output)),
        Status::More => {
            Failure::if_over("the checkpoint", output.len(), MAX_CHECKPOINT_SIZE)?;
            Ok((status, output))
        }
        Status::Error | Status::Permanent => Err(Failure::Error(text(&output))),
        Status::RetryAfter => Err(Failure::Error(decode::<RetryRecord>(&output).message)),
        Status::Unhandled => Err(Failure::NoMethod(text(&output))),
        Status::Reroute => Err(Failure::Reroute(decode::<Reroute>(&output))),
    }
}

fn decode<T: Value>(output: &[u8]) -> T {
    T::decode(output).expect("the SDK encodes its outputs well")
}
