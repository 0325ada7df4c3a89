//! Registering handlers, and finding the one for a callback.

use crate::abi::{Callback, Field, MAX_NAME_SIZE, Status};
use crate::record::{Value, record};
use crate::retry::failure_status;
use crate::{Context, More, Reroute, Result};

type Handler = Box<dyn Fn(&Context, &[u8]) -> Result<Vec<u8>>>;

/// A plugin's methods and callbacks. Give the function that makes it to
/// [`export!`](crate::export). Registering anything twice panics.
#[derive(Default)]
#[must_use]
pub struct Plugin {
    entries: Vec<Entry>,
}

struct Entry {
    callback: Callback,
    /// Empty for a callback that does not go by method.
    method: &'static str,
    handler: Handler,
}

/// Between which versions an upgrade stands. After a rollback `to` is below `from`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct VersionChange {
    /// The version that wrote the state.
    pub from: u64,
    /// The version that runs.
    pub to: u64,
    /// Differs from `to_module` if the pool was pointed at another name.
    pub from_module: String,
    /// The name of the module that runs.
    pub to_module: String,
}

record!(VersionChange {
    from,
    to,
    from_module,
    to_module
});

impl Plugin {
    /// Makes a plugin that handles nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Registers a method: the call's body in, its reply out, as bytes or text.
    pub fn method<R: Into<Vec<u8>>>(
        self,
        name: &'static str,
        f: impl Fn(&Context, &[u8]) -> Result<R> + 'static,
    ) -> Self {
        let handler = move |c: &Context, body: &[u8]| f(c, body).map(Into::into);
        self.register(Callback::Call, name, Box::new(handler))
    }

    /// Registers what runs before a container's first call ever. It also stands
    /// in for restart and recover, so it must be safe to repeat.
    pub fn on_init(self, f: impl Fn(&Context) -> Result + 'static) -> Self {
        self.on(Callback::Init, move |c, ()| f(c))
    }

    /// Registers what runs before a container's first call after its node started again.
    pub fn on_restart(self, f: impl Fn(&Context) -> Result + 'static) -> Self {
        self.on(Callback::Restart, move |c, ()| f(c))
    }

    /// Registers what runs on a container's new owner after a failure.
    pub fn on_recover(self, f: impl Fn(&Context) -> Result + 'static) -> Self {
        self.on(Callback::Recover, move |c, ()| f(c))
    }

    /// Registers what brings a container's state over from another version of
    /// the module. If it fails, that version goes on serving.
    pub fn on_upgrade(self, f: impl Fn(&Context, VersionChange) -> Result + 'static) -> Self {
        self.on(Callback::Upgrade, f)
    }

    /// Registers a callback whose input and output are records.
    pub(crate) fn on<In: Value, Out: Value>(
        self,
        callback: Callback,
        f: impl Fn(&Context, In) -> Result<Out> + 'static,
    ) -> Self {
        self.on_method(callback, "", f)
    }

    pub(crate) fn on_method<In: Value, Out: Value>(
        self,
        callback: Callback,
        method: &'static str,
        f: impl Fn(&Context, In) -> Result<Out> + 'static,
    ) -> Self {
        let handler = move |c: &Context, input: &[u8]| Ok(f(c, In::decode(input)?)?.encode());
        self.register(callback, method, Box::new(handler))
    }

    fn register(mut self, callback: Callback, method: &'static str, handler: Handler) -> Self {
        if self.find(callback, method.as_bytes()).is_some() {
            let of = if method.is_empty() { "" } else { " of " };
            panic!("the {callback:?} handler{of}{method} is registered twice");
        }
        // In order of name, which is how a missing method lists the others.
        let at = self.entries.partition_point(|e| e.method < method);
        let entry = Entry {
            callback,
            method,
            handler,
        };
        self.entries.insert(at, entry);
        self
    }

    fn find(&self, callback: Callback, method: &[u8]) -> Option<&Entry> {
        let mut entries = self.entries.iter();
        entries.find(|e| e.callback == callback && e.method.as_bytes() == method)
    }

    pub(crate) fn dispatch(
        &self,
        c: &Context,
        callback: Callback,
        input: &[u8],
    ) -> (Status, Vec<u8>) {
        let mut name = [0; MAX_NAME_SIZE];
        let length = match callback {
            Callback::Call | Callback::Aggregate => c.link.context(Field::Method, &mut name),
            _ => 0,
        };
        let Some(entry) = name
            .get(..length)
            .and_then(|name| self.find(callback, name))
        else {
            return (Status::Unhandled, self.methods(callback));
        };
        match (entry.handler)(c, input) {
            Ok(output) => (Status::Ok, output),
            Err(error) => match (
                callback,
                error.downcast_ref::<Reroute>(),
                error.downcast_ref(),
            ) {
                (Callback::Call, Some(route), _) => (Status::Reroute, route.encode()),
                (Callback::Job, _, Some(More(checkpoint))) => (Status::More, checkpoint.clone()),
                _ => failure_status(&*error),
            },
        }
    }

    /// Lists the methods that have the callback, with commas between.
    fn methods(&self, callback: Callback) -> Vec<u8> {
        let mut list = Vec::new();
        for entry in self.entries.iter().filter(|e| e.callback == callback) {
            list.extend_from_slice(entry.method.as_bytes());
            list.push(b',');
        }
        list.pop();
        list
    }
}

/// Gives the message of a panic.
pub(crate) fn panic_text(payload: &dyn std::any::Any) -> &str {
    let literal = payload.downcast_ref::<&str>().copied();
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    literal.or(formatted).unwrap_or("a panic without text")
}
