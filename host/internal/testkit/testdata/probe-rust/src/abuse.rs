//! Methods that pass a limit or crash.

use std::hint::black_box;
use std::sync::atomic::Ordering::Relaxed;

use meshhost::{Context, Plugin, Result};

use crate::{IN_MEMORY, add, count_in_memory, text};

/// Writes first, so that a test can see that nothing commits.
fn forever(f: fn(&Context, &[u8])) -> impl Fn(&Context, &[u8]) -> Result<String> {
    move |c, body| {
        add(c, 1);
        loop {
            f(c, body);
        }
    }
}

/// It keeps nothing in linear memory, so it is the engine's stack that overflows.
fn recurse() {
    if IN_MEMORY.fetch_add(1, Relaxed) < u32::MAX {
        recurse();
    }
    IN_MEMORY.fetch_sub(1, Relaxed);
}

pub fn register(plugin: Plugin) -> Plugin {
    plugin
        .method("panic", forever(|_, body| panic!("{}", text(body))))
        .method("spin", forever(|_, _| {}))
        .method("recurse", forever(|_, _| recurse()))
        .method(
            "hog",
            forever(|_, _| _ = black_box(vec![0u8; 1 << 20].leak())),
        )
        .method("flood_log", forever(|c, _| c.info("more")))
        .method("flood_keys", forever(|c, _| c.put(count_in_memory(), "")))
        .method(
            "flood_state",
            forever(|c, _| c.put(count_in_memory(), vec![0; 1 << 20])),
        )
        .method("flood_output", |c, _| {
            add(c, 1);
            Ok("x".repeat(5 << 20))
        })
}
