//! The link to a real node. All of the crate's unsafe code is here.
//!
//! Each pointer goes to the host with the length of its own slice or buffer, and
//! the host keeps none past the call.

use std::cell::OnceCell;
use std::mem::MaybeUninit;
use std::panic::PanicHookInfo;

use crate::abi::{Callback, Field, Level, Metric};
use crate::context::must;
use crate::plugin::panic_text;
use crate::record::Value;
use crate::state::Page;
use crate::{Code, Context, Outgoing, Plugin, Publication, Request, Response};

#[link(wasm_import_module = "meshhost_v1")]
unsafe extern "C" {
    fn input_read(buf: *mut u8, cap: usize) -> i32;
    fn output_write(data: *const u8, len: usize) -> i32;
    fn result_read(buf: *mut u8, cap: usize) -> i32;
    fn panic_message(text: *const u8, len: usize) -> i32;
    fn context_get(field: i32, buf: *mut u8, cap: usize) -> i32;
    fn config_get(key: *const u8, key_len: usize, buf: *mut u8, cap: usize) -> i32;
    fn state_get(key: *const u8, key_len: usize, buf: *mut u8, cap: usize) -> i32;
    fn state_put(key: *const u8, key_len: usize, value: *const u8, len: usize) -> i32;
    fn state_delete(key: *const u8, key_len: usize) -> i32;
    fn state_scan(
        start: *const u8,
        start_len: usize,
        end: *const u8,
        end_len: usize,
        limit: usize,
        buf: *mut u8,
        cap: usize,
    ) -> i32;
    fn log(level: i32, text: *const u8, len: usize) -> i32;
    safe fn clock_now() -> u64;
    fn random_fill(buf: *mut u8, len: usize) -> i32;
    fn metric_record(kind: i32, name: *const u8, name_len: usize, value: f64) -> i32;
    fn send(outgoing: *const u8, len: usize) -> i32;
    fn publish(publication: *const u8, len: usize) -> i32;
    fn timer_set(name: *const u8, name_len: usize, due: i64, data: *const u8, len: usize) -> i32;
    fn timer_cancel(name: *const u8, name_len: usize) -> i32;
    fn http_request(request: *const u8, len: usize, buf: *mut u8, cap: usize) -> i32;
}

/// Runs a callback for one of the exports.
pub fn enter(make: fn() -> Plugin, callback: Callback, input_len: usize) -> i32 {
    thread_local! {
        static PLUGIN: OnceCell<&'static Plugin> = const { OnceCell::new() };
    }
    let plugin = PLUGIN.with(|plugin| {
        *plugin.get_or_init(|| {
            std::panic::set_hook(Box::new(report_panic));
            Box::leak(Box::new(make()))
        })
    });
    let input = read_whole(input_read, input_len);
    let (status, output) = plugin.dispatch(&Context { link: Link }, callback, &input);
    if !output.is_empty() {
        // If it is too large, the host fails the callback by itself.
        unsafe { output_write(output.as_ptr(), output.len()) };
    }
    status as i32
}

fn report_panic(panic: &PanicHookInfo) {
    let mut text = panic_text(panic.payload()).to_string();
    if let Some(place) = panic.location() {
        text = format!("{text}, at {place}");
    }
    unsafe { panic_message(text.as_ptr(), text.len()) };
}

fn check(result: i32) -> Result<usize, Code> {
    match result {
        0.. => Ok(result as usize),
        -1 => Err(Code::NotFound),
        -2 => Err(Code::Denied),
        -3 => Err(Code::TooLarge),
        -4 => Err(Code::Invalid),
        -5 => Err(Code::Unsupported),
        _ => Err(Code::Failed),
    }
}

/// Fetches bytes whose length the host has told.
fn read_whole(read: unsafe extern "C" fn(*mut u8, usize) -> i32, len: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(len);
    if len > 0 {
        assert!(unsafe { read(bytes.as_mut_ptr(), len) } as usize == len);
        // SAFETY: the host has just written len bytes.
        unsafe { bytes.set_len(len) };
    }
    bytes
}

/// Calls a function that yields bytes. Most fit on the stack, and so take one host call.
fn yielded(function: impl FnOnce(*mut u8, usize) -> i32) -> Result<Vec<u8>, Code> {
    const CAP: usize = 4096;
    let mut inbox = MaybeUninit::<[u8; CAP]>::uninit();
    let buf = inbox.as_mut_ptr().cast();
    Ok(match check(function(buf, CAP))? {
        // SAFETY: the host has written the len bytes, since they fit.
        len @ ..=CAP => unsafe { std::slice::from_raw_parts(buf, len) }.to_vec(),
        len => read_whole(result_read, len),
    })
}

fn yielded_record<T: Value>(function: impl FnOnce(*mut u8, usize) -> i32) -> Result<T, Code> {
    T::decode(&yielded(function)?).map_err(|_| Code::Failed)
}

pub struct Link;

impl Link {
    /// Gives a field's length, and copies it to `buffer` if it fits.
    pub fn context(&self, field: Field, buffer: &mut [u8]) -> usize {
        let result = unsafe { context_get(field as i32, buffer.as_mut_ptr(), buffer.len()) };
        must("context_get", check(result))
    }

    pub fn config(&self, name: &str) -> Result<Vec<u8>, Code> {
        yielded(|buf, cap| unsafe { config_get(name.as_ptr(), name.len(), buf, cap) })
    }

    pub fn get(&self, key: &[u8]) -> Result<Vec<u8>, Code> {
        yielded(|buf, cap| unsafe { state_get(key.as_ptr(), key.len(), buf, cap) })
    }

    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<(), Code> {
        check(unsafe { state_put(key.as_ptr(), key.len(), value.as_ptr(), value.len()) }).map(drop)
    }

    pub fn delete(&self, key: &[u8]) -> Result<(), Code> {
        check(unsafe { state_delete(key.as_ptr(), key.len()) }).map(drop)
    }

    pub fn scan(&self, start: &[u8], end: &[u8], limit: usize) -> Result<Page, Code> {
        let (from, to) = (start.as_ptr(), end.as_ptr());
        yielded_record(|buf, cap| unsafe {
            state_scan(from, start.len(), to, end.len(), limit, buf, cap)
        })
    }

    pub fn log(&self, level: Level, line: &str) {
        must(
            "log",
            check(unsafe { log(level as i32, line.as_ptr(), line.len()) }),
        );
    }

    pub fn now(&self) -> u64 {
        clock_now()
    }

    pub fn fill_random(&self, buffer: &mut [u8]) {
        let result = unsafe { random_fill(buffer.as_mut_ptr(), buffer.len()) };
        must("random_fill", check(result));
    }

    pub fn metric(&self, kind: Metric, name: &str, value: f64) -> Result<(), Code> {
        check(unsafe { metric_record(kind as i32, name.as_ptr(), name.len(), value) }).map(drop)
    }

    pub fn send(&self, message: Outgoing) -> Result<(), Code> {
        let record = message.encode();
        check(unsafe { send(record.as_ptr(), record.len()) }).map(drop)
    }

    pub fn publish(&self, publication: Publication) -> Result<(), Code> {
        let record = publication.encode();
        check(unsafe { publish(record.as_ptr(), record.len()) }).map(drop)
    }

    pub fn set_timer(&self, name: &str, due: i64, payload: &[u8]) -> Result<(), Code> {
        let data = payload.as_ptr();
        check(unsafe { timer_set(name.as_ptr(), name.len(), due, data, payload.len()) }).map(drop)
    }

    pub fn cancel_timer(&self, name: &str) -> Result<(), Code> {
        check(unsafe { timer_cancel(name.as_ptr(), name.len()) }).map(drop)
    }

    pub fn fetch(&self, request: &Request) -> Result<Response, Code> {
        let request = request.encode();
        yielded_record(|buf, cap| unsafe {
            http_request(request.as_ptr(), request.len(), buf, cap)
        })
    }
}
