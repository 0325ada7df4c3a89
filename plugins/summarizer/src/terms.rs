//! Turning text into terms: words, emoji, and character bigrams where there are no spaces.

use std::collections::HashSet;
use std::sync::LazyLock;

use crate::reference;
use crate::script::{Class, Cluster, class, clusters, is_optional};
use crate::stopwords::{GENERIC_WORDS, WORDS, is_particle};

static STOPWORDS: LazyLock<HashSet<u64>> = LazyLock::new(|| WORDS.split(' ').map(key).collect());
static GENERIC: LazyLock<HashSet<u64>> = LazyLock::new(|| {
    GENERIC_WORDS
        .split(' ')
        .map(|word| key(stem(word)))
        .collect()
});

/// Says if a word is too general to be a keyword.
pub fn is_generic(word: &str) -> bool {
    GENERIC.contains(&key(stem(word)))
}

/// Gives each term as written, after a key that its other forms share. References have none.
pub fn terms(text: &str) -> impl Iterator<Item = (u64, &str)> {
    reference::around(text).flat_map(plain_terms)
}

fn plain_terms(text: &str) -> impl Iterator<Item = (u64, &str)> {
    let mut clusters = clusters(text)
        .map(|cluster| (role(cluster), cluster))
        .peekable();
    let mut paired_to = 0;
    std::iter::from_fn(move || {
        loop {
            let (class, Cluster { start, mut end, .. }) = clusters.next()?;
            match class {
                Class::Other => continue,
                Class::Emoji => {}
                Class::Unspaced => match clusters.peek() {
                    Some((Class::Unspaced, next)) => (end, paired_to) = (next.end, next.end),
                    _ if end == paired_to => continue,
                    _ => {}
                },
                Class::Spaced => {
                    while let Some((_, next)) = clusters.next_if(|&(next, _)| next == class) {
                        end = next.end;
                    }
                    if !is_topical(&text[start..end]) {
                        continue;
                    }
                }
            }
            let term = &text[start..end];
            return Some((key(stem(term)), term));
        }
    })
}

/// Gives the class, taking particles as the gaps between words.
pub fn role(cluster: Cluster) -> Class {
    if is_particle(cluster.base) {
        Class::Other
    } else {
        class(cluster.base)
    }
}

/// Refuses lone letters, numbers and stopwords.
fn is_topical(word: &str) -> bool {
    word.chars().nth(1).is_some() && !is_number(word) && !STOPWORDS.contains(&key(word))
}

/// Numbers include those with a unit, such as `250ms`, the parts of a timestamp, such as `15T09`, and `0x1f`.
fn is_number(word: &str) -> bool {
    let digits = word.bytes().filter(u8::is_ascii_digit).count();
    let starts_with_digit = word.starts_with(|c: char| c.is_ascii_digit());
    !word.contains(char::is_alphabetic)
        || word.starts_with("0x")
        || (starts_with_digit && digits * 2 >= word.len())
}

/// Strips English inflections, so that "cache", "caches" and "cached" agree.
fn stem(word: &str) -> &str {
    let strip = |suffix| word.strip_suffix(suffix).filter(|stem| stem.len() >= 3);
    let suffixes = ["ies", "ied", "ing", "es", "ed", "s", "e", "y"];
    if word.ends_with("ss") {
        return word;
    }
    suffixes.into_iter().find_map(strip).unwrap_or(word)
}

/// Hashes a term, whatever the case and optional marks.
fn key(term: &str) -> u64 {
    let letters = term
        .chars()
        .filter(|&c| !is_optional(c))
        .flat_map(char::to_lowercase);
    letters.fold(0xcbf2_9ce4_8422_2325, |hash, c| {
        (hash.rotate_left(16) ^ u64::from(c)).wrapping_mul(0x100_0000_01b3)
    })
}
