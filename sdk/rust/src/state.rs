//! A container's durable state.

use std::ops::{Bound, RangeBounds};

use crate::Context;
use crate::abi::MAX_SCAN_ENTRIES;
use crate::context::{found, must};
use crate::record::record;

type Item = (Vec<u8>, Vec<u8>);

pub(crate) struct Page {
    pub items: Vec<Item>,
    pub more: bool,
}

record!(Page { items, more });

/// State belongs to the container, which all call keys that hash to it share.
/// These methods return no errors: passing a limit ends the call, and so does
/// using them in a callback that has no state.
impl Context {
    /// Reads a value.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        found("state_get", self.link.get(key.as_ref()))
    }

    /// Writes a value.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        must("state_put", self.link.put(key.as_ref(), value.as_ref()));
    }

    /// Removes a key, if it is there.
    pub fn delete(&self, key: impl AsRef<[u8]>) {
        must("state_delete", self.link.delete(key.as_ref()));
    }

    /// Iterates over a range of keys, such as `"a".."m"` or `"m"..`.
    pub fn range<K: AsRef<[u8]>>(&self, keys: impl RangeBounds<K>) -> Scan<'_> {
        let start = match keys.start_bound() {
            Bound::Included(key) => key.as_ref().to_vec(),
            Bound::Excluded(key) => after(key.as_ref()),
            Bound::Unbounded => Vec::new(),
        };
        let end = match keys.end_bound() {
            Bound::Included(key) => Some(after(key.as_ref())),
            Bound::Excluded(key) => Some(key.as_ref().to_vec()),
            Bound::Unbounded => None,
        };
        Scan::new(self, start, end)
    }

    /// Iterates over the keys that start with a prefix.
    pub fn prefix(&self, prefix: impl AsRef<[u8]>) -> Scan<'_> {
        let prefix = prefix.as_ref();
        let end = prefix.iter().rposition(|&byte| byte != 0xff).map(|last| {
            let mut end = prefix[..=last].to_vec();
            end[last] += 1;
            end
        });
        Scan::new(self, prefix.to_vec(), end)
    }
}

/// Gives the least key above `key`.
fn after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// An iterator over keys and their values, in byte order. It fetches in pages,
/// so writes made meanwhile may not show.
#[must_use]
pub struct Scan<'a> {
    context: &'a Context,
    page: std::vec::IntoIter<Item>,
    /// Where the next page starts, if there is one.
    start: Option<Vec<u8>>,
    /// Empty for no bound.
    end: Vec<u8>,
    /// It starts small and grows, so that taking a few items costs little.
    limit: usize,
}

impl<'a> Scan<'a> {
    fn new(context: &'a Context, start: Vec<u8>, end: Option<Vec<u8>>) -> Self {
        let empty = end.as_ref().is_some_and(|end| *end <= start);
        Scan {
            context,
            page: Default::default(),
            start: (!empty).then_some(start),
            end: end.unwrap_or_default(),
            limit: 16,
        }
    }
}

impl Iterator for Scan<'_> {
    type Item = Item;

    fn next(&mut self) -> Option<Item> {
        self.page.next().or_else(|| {
            let start = self.start.take()?;
            let page = self.context.link.scan(&start, &self.end, self.limit);
            let Page { items, more } = must("state_scan", page);
            self.start = items.last().filter(|_| more).map(|(key, _)| after(key));
            self.limit = MAX_SCAN_ENTRIES.min(self.limit * 4);
            self.page = items.into_iter();
            self.page.next()
        })
    }
}
