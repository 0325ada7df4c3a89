//! What a handler can ask of the host, apart from state, HTTP, messages and timers.

use std::time::{Duration, SystemTime};

use crate::abi::{Field, Level, Metric};
use crate::record::text;
use crate::{Code, Link};

/// One transaction on a container.
pub struct Context {
    pub(crate) link: Link,
}

impl Context {
    /// Gives the key by which the call was routed, which may be any bytes.
    pub fn key(&self) -> Vec<u8> {
        self.bytes(Field::Key)
    }

    /// Gives the call's idempotency key, or an id that the host made.
    pub fn call_id(&self) -> String {
        text(&self.bytes(Field::CallId))
    }

    /// Gives the pool's name.
    pub fn pool(&self) -> String {
        text(&self.bytes(Field::Pool))
    }

    /// Gives the container's number, from 0.
    pub fn container(&self) -> u64 {
        self.number(Field::Container)
    }

    /// Gives how many containers the pool has.
    pub fn containers(&self) -> u64 {
        self.number(Field::Containers)
    }

    /// Gives the id of the node that runs the call.
    pub fn node(&self) -> u64 {
        self.number(Field::Node)
    }

    /// Gives a number that rises each time the container changes owner.
    pub fn epoch(&self) -> u64 {
        self.number(Field::Epoch)
    }

    /// Gives the number of the module's running version.
    pub fn version(&self) -> u64 {
        self.number(Field::Version)
    }

    fn bytes(&self, field: Field) -> Vec<u8> {
        let mut buffer = [0; 128];
        let length = self.link.context(field, &mut buffer);
        buffer.get(..length).map(Vec::from).unwrap_or_else(|| {
            let mut long = vec![0; length];
            self.link.context(field, &mut long);
            long
        })
    }

    fn number(&self, field: Field) -> u64 {
        let mut buffer = [0; 8];
        self.link.context(field, &mut buffer);
        u64::from_le_bytes(buffer)
    }

    /// Gives a value of the pool's config, or one of its secrets.
    pub fn config(&self, name: &str) -> Option<String> {
        found("config_get", self.link.config(name)).map(|value| text(&value))
    }

    /// Gives the node's time. `SystemTime::now` panics on `wasm32-unknown-unknown`.
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_nanos(self.link.now())
    }

    /// Fills a buffer with secure random bytes.
    pub fn fill_random(&self, buffer: &mut [u8]) {
        self.link.fill_random(buffer);
    }

    /// Writes to the pool's log.
    pub fn debug(&self, line: impl AsRef<str>) {
        self.link.log(Level::Debug, line.as_ref());
    }

    /// Writes to the pool's log.
    pub fn info(&self, line: impl AsRef<str>) {
        self.link.log(Level::Info, line.as_ref());
    }

    /// Writes to the pool's log.
    pub fn warn(&self, line: impl AsRef<str>) {
        self.link.log(Level::Warn, line.as_ref());
    }

    /// Writes to the pool's log.
    pub fn error(&self, line: impl AsRef<str>) {
        self.link.log(Level::Error, line.as_ref());
    }

    /// Adds to one of the pool's counters, even if the call fails later.
    pub fn count(&self, name: &str, amount: f64) {
        self.metric(Metric::Counter, name, amount);
    }

    /// Sets one of the pool's gauges, even if the call fails later.
    pub fn gauge(&self, name: &str, value: f64) {
        self.metric(Metric::Gauge, name, value);
    }

    fn metric(&self, kind: Metric, name: &str, value: f64) {
        if let Err(code) = self.link.metric(kind, name, value) {
            self.warn(format!("the metric \"{name}\" was not recorded: {code}"));
        }
    }
}

/// Ends the callback if a host function refused.
pub(crate) fn must<T>(function: &str, result: Result<T, Code>) -> T {
    result.unwrap_or_else(|code| panic!("the host refused {function}: {code}"))
}

/// Is `must` for a function that may find nothing.
pub(crate) fn found<T>(function: &str, result: Result<T, Code>) -> Option<T> {
    match result {
        Err(Code::NotFound) => None,
        other => Some(must(function, other)),
    }
}
