//! The host functions of the fake host, for one callback.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::time::SystemTime;

use super::effects::Effects;
use super::limits::*;
use super::{Failure, Host};
use crate::abi::{Callback, Field, Level, Metric};
use crate::context::must;
use crate::record::text;
use crate::state::Page;
use crate::timer::time_at;
use crate::{Code, Outgoing, Publication, Request, Response, Timer};

pub struct Link {
    host: RefCell<Host>,
    method: String,
    key: Vec<u8>,
    has_state: bool,
    writes: RefCell<BTreeMap<Vec<u8>, Write>>,
    write_size: Cell<usize>,
    log_size: Cell<usize>,
    effects: RefCell<Effects>,
    /// The first limit that was passed. It fails the callback whatever follows.
    doom: OnceCell<Failure>,
}

struct Write {
    /// The committed value, to go back to.
    before: Option<Vec<u8>>,
    size: usize,
}

impl Link {
    pub(super) fn begin(host: Host, callback: Callback, method: &str, key: &[u8]) -> Self {
        Link {
            host: RefCell::new(host),
            method: method.into(),
            key: key.into(),
            has_state: !matches!(
                callback,
                Callback::ScheduleRecover | Callback::Aggregate | Callback::Summarize
            ),
            writes: RefCell::default(),
            write_size: Cell::default(),
            log_size: Cell::default(),
            effects: RefCell::default(),
            doom: OnceCell::new(),
        }
    }

    /// Fails a doomed callback, commits or undoes what it did, and gives the host back.
    pub(super) fn end<T>(self, result: &mut Result<T, Failure>) -> Host {
        if let Some(doom) = self.doom.into_inner() {
            *result = Err(doom);
        }
        let mut host = self.host.into_inner();
        if result.is_ok() {
            self.effects.into_inner().commit(&mut host);
        } else {
            for (key, write) in self.writes.into_inner() {
                set(&mut host, key, write.before);
            }
        }
        host
    }

    fn limit(&self, what: &str, amount: usize, limit: usize) -> Result<(), Code> {
        Failure::if_over(what, amount, limit).map_err(|failure| {
            self.doom.get_or_init(|| failure);
            Code::TooLarge
        })
    }

    fn need_state(&self) -> Result<(), Code> {
        self.has_state.then_some(()).ok_or(Code::Denied)
    }

    pub fn context(&self, field: Field, buffer: &mut [u8]) -> usize {
        let host = self.host.borrow();
        let number = |n: u64| n.to_le_bytes().to_vec();
        let value = match field {
            Field::Method => self.method.clone().into_bytes(),
            Field::Key => self.key.clone(),
            Field::CallId => host.calls.to_string().into_bytes(),
            Field::Pool => b"test".to_vec(),
            Field::Container => number(0),
            Field::Containers | Field::Node | Field::Epoch => number(1),
            Field::Version => number(host.version),
        };
        if let Some(room) = buffer.get_mut(..value.len()) {
            room.copy_from_slice(&value);
        }
        value.len()
    }

    pub fn config(&self, name: &str) -> Result<Vec<u8>, Code> {
        let value = self.host.borrow().config.get(name).cloned();
        value.map(String::into_bytes).ok_or(Code::NotFound)
    }

    pub fn get(&self, key: &[u8]) -> Result<Vec<u8>, Code> {
        self.need_state()?;
        let value = self.host.borrow().state.get(key).cloned();
        value.ok_or(Code::NotFound)
    }

    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<(), Code> {
        self.limit("a state value", value.len(), MAX_VALUE_SIZE)?;
        self.write(key, Some(value))
    }

    pub fn delete(&self, key: &[u8]) -> Result<(), Code> {
        self.write(key, None)
    }

    fn write(&self, key: &[u8], value: Option<&[u8]>) -> Result<(), Code> {
        self.need_state()?;
        self.limit("a state key", key.len(), MAX_KEY_SIZE)?;
        let before = set(
            &mut self.host.borrow_mut(),
            key.into(),
            value.map(Vec::from),
        );
        let mut writes = self.writes.borrow_mut();
        let write = writes
            .entry(key.into())
            .or_insert(Write { before, size: 0 });
        let size = key.len() + value.map_or(0, <[u8]>::len);
        self.write_size
            .set(self.write_size.get() + size - write.size);
        write.size = size;
        self.limit("the number of written keys", writes.len(), MAX_WRITES)?;
        self.limit("the written state", self.write_size.get(), MAX_WRITE_SIZE)
    }

    pub fn scan(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Page, Code> {
        self.need_state()?;
        let (mut items, mut size) = (Vec::new(), 0);
        for (key, value) in self.host.borrow().state.range(start.to_vec()..) {
            if !end.is_empty() && key.as_slice() >= end {
                break;
            }
            if items.len() == limit || size >= MAX_SCAN_SIZE {
                return Ok(Page { items, more: true });
            }
            size += key.len() + value.len();
            items.push((key.clone(), value.clone()));
        }
        Ok(Page { items, more: false })
    }

    pub fn log(&self, level: Level, line: &str) {
        let kept = &line.as_bytes()[..line.len().min(MAX_LOG_LINE_SIZE)];
        let size = self.log_size.get() + kept.len().max(MIN_LOG_LINE_COST);
        self.log_size.set(size);
        must("log", self.limit("the log", size, MAX_LOG_SIZE));
        let level = ["debug", "info", "warn", "error"][level as usize];
        let line = format!("{level}: {}", text(kept));
        self.host.borrow_mut().logs.push(line);
    }

    pub fn now(&self) -> u64 {
        let since = self
            .host
            .borrow()
            .now
            .duration_since(SystemTime::UNIX_EPOCH);
        since.expect("Host::now is before 1970").as_nanos() as u64
    }

    pub fn fill_random(&self, buffer: &mut [u8]) {
        let random = &mut self.host.borrow_mut().random;
        buffer.fill_with(|| random.next() as u8);
    }

    pub fn metric(&self, kind: Metric, name: &str, value: f64) -> Result<(), Code> {
        let well_named = name.len() <= MAX_NAME_SIZE
            && name.starts_with(|c: char| !c.is_ascii_digit())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !well_named || !value.is_finite() || (kind == Metric::Counter && value < 0.0) {
            return Err(Code::Invalid);
        }
        let metrics = &mut self.host.borrow_mut().metrics;
        if metrics.len() >= MAX_METRICS && !metrics.contains_key(name) {
            return Err(Code::TooLarge);
        }
        let metric = metrics.entry(name.into()).or_default();
        *metric = match kind {
            Metric::Counter => *metric + value,
            Metric::Gauge => value,
        };
        Ok(())
    }

    fn need_grant(&self) -> Result<(), Code> {
        self.need_state()?;
        self.host.borrow().refuse_messages.map_or(Ok(()), Err)
    }

    pub fn send(&self, message: Outgoing) -> Result<(), Code> {
        self.need_grant()?;
        self.effects.borrow_mut().send(message)
    }

    pub fn publish(&self, publication: Publication) -> Result<(), Code> {
        self.need_grant()?;
        self.effects.borrow_mut().publish(publication)
    }

    pub fn set_timer(&self, name: &str, due: i64, payload: &[u8]) -> Result<(), Code> {
        self.need_state()?;
        self.effects.borrow_mut().set_timer(Timer {
            name: name.into(),
            due: time_at(due),
            payload: payload.into(),
        })
    }

    pub fn cancel_timer(&self, name: &str) -> Result<(), Code> {
        self.need_state()?;
        self.effects.borrow_mut().cancel_timer(name);
        Ok(())
    }

    pub fn fetch(&self, request: &Request) -> Result<Response, Code> {
        (self.host.borrow_mut().server)(request)
    }
}

/// Writes or removes a value, and gives the one that was there.
fn set(host: &mut Host, key: Vec<u8>, value: Option<Vec<u8>>) -> Option<Vec<u8>> {
    match value {
        Some(value) => host.state.insert(key, value),
        None => host.state.remove(&key),
    }
}
