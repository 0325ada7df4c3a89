//! The SDK for meshhost plugins. A plugin is a `cdylib`, built for
//! `wasm32-unknown-unknown` or `wasm32-wasip1`.
//!
//! ```
//! use meshhost::{Context, Plugin, Result};
//!
//! meshhost::export!(plugin);
//!
//! fn plugin() -> Plugin {
//!     Plugin::new().method("swap", swap)
//! }
//!
//! fn swap(c: &Context, body: &[u8]) -> Result<Vec<u8>> {
//!     let old = c.get(c.key());
//!     c.put(c.key(), body);
//!     Ok(old.unwrap_or_default())
//! }
//!
//! let mut host = meshhost::testing::Host::new(plugin());
//! host.call("swap", "k", "first").unwrap();
//! assert_eq!(host.call("swap", "k", "second").unwrap(), "first");
//! ```
//!
//! Each method and callback is a transaction: if it returns an error or panics,
//! none of its writes happen. Statics are only a cache, since the host drops
//! instances and starts new ones at will.

#![deny(unsafe_code)]
#![warn(missing_docs)]

mod abi;
mod cluster;
mod context;
mod export;
mod http;
mod job;
mod journal;
#[cfg(feature = "serde")]
mod json;
mod message;
mod plugin;
mod record;
mod retry;
mod state;
mod summary;
#[cfg(not(target_family = "wasm"))]
pub mod testing;
mod timer;
#[cfg(target_family = "wasm")]
#[allow(unsafe_code)]
mod wasm;

// What a Context talks to. Both have the same methods, so calls need no vtable.
#[cfg(not(target_family = "wasm"))]
use testing::Link;
#[cfg(target_family = "wasm")]
use wasm::Link;

pub use abi::Code;
pub use cluster::{Node, Recovery, Reply, Reroute};
pub use context::Context;
pub use http::{Request, Response};
pub use job::{Job, More};
pub use journal::Event;
pub use message::{Message, Outgoing, Publication};
pub use plugin::{Plugin, VersionChange};
pub use retry::{Permanent, RetryAfter};
pub use state::Scan;
pub use summary::{Bullet, Passage, Summary, SummaryRequest};
pub use timer::Timer;
#[cfg(target_family = "wasm")]
#[doc(hidden)]
pub use {abi::Callback, wasm::enter};

/// Why a method or callback failed. Its text goes to the caller. `?` makes one
/// of any error, and `.into()` of a string.
pub type Error = Box<dyn std::error::Error>;

/// What a method or callback returns.
pub type Result<T = (), E = Error> = std::result::Result<T, E>;
