//! A guest that only computes, like the Go one beside it. It takes no SDK, so that an
//! engine with one host function can run it.
#![cfg(target_arch = "wasm32")]

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::LazyLock;

use regex_lite::Regex;

static TEXT: LazyLock<String> = LazyLock::new(|| {
    let mut state = 1u32;
    let mut below = |bound: u32| {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        (state >> 16) % bound
    };
    let mut text = String::new();
    while text.len() < 64 << 10 {
        for _ in 0..2 + below(4) {
            text.push(char::from(b"etaoinshrd"[below(10) as usize]));
        }
        text.push(' ');
    }
    text
});

static PATTERN: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\b[ts]\w*[aeiou]n\b").expect("the pattern is valid"));

fn recode() -> usize {
    let words: Vec<&str> = TEXT.split(' ').take(4096).collect();
    let encoded = serde_json::to_string(&words).expect("text encodes");
    let decoded: Vec<String> = serde_json::from_str(&encoded).expect("and decodes");
    encoded.len() + decoded.len()
}

fn hash() -> usize {
    let mut hasher = DefaultHasher::new();
    for _ in 0..16 {
        hasher.write(TEXT.as_bytes());
    }
    hasher.finish() as usize
}

fn search() -> usize {
    PATTERN.find_iter(&TEXT[..16 << 10]).count()
}

fn count_words() -> usize {
    let mut counts: HashMap<String, usize> = HashMap::new();
    for word in TEXT.split(' ') {
        *counts.entry(word.to_owned()).or_default() += 1;
    }
    counts.len()
}

#[link(wasm_import_module = "meshhost_v1")]
unsafe extern "C" {
    fn output_write(data: *const usize, size: u32) -> i32;
}

#[unsafe(no_mangle)]
extern "C" fn meshhost_abi_1_0() {}

/// Runs the workload that the length of the input picks.
#[unsafe(no_mangle)]
extern "C" fn meshhost_call(workload: usize) -> i32 {
    let result = [recode, hash, search, count_words][workload]();
    // SAFETY: the host reads four bytes, which is the size of `result`.
    unsafe { output_write(&result, 4) }
}
