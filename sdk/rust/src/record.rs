//! The ABI's records: fields in order, each a 4-byte length and that many bytes.

use std::fmt;

/// Bytes that are not the record they should be.
#[derive(Debug, PartialEq)]
pub struct Malformed;

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("the host sent a malformed record")
    }
}

impl std::error::Error for Malformed {}

/// What a field can hold. Empty contents decode as zero.
pub trait Value: Sized {
    fn write(&self, out: &mut Vec<u8>);

    fn decode(contents: &[u8]) -> Result<Self, Malformed>;

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out);
        out
    }
}

pub fn put(out: &mut Vec<u8>, value: &impl Value) {
    let start = out.len();
    out.extend_from_slice(&[0; 4]);
    value.write(out);
    let length = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&length.to_le_bytes());
}

/// Takes the next field off `rest`. A missing one counts as empty.
pub fn take<T: Value>(rest: &mut &[u8]) -> Result<T, Malformed> {
    if rest.is_empty() {
        return T::decode(&[]);
    }
    let (length, tail) = rest.split_first_chunk().ok_or(Malformed)?;
    let length = u32::from_le_bytes(*length) as usize;
    let (contents, tail) = tail.split_at_checked(length).ok_or(Malformed)?;
    *rest = tail;
    T::decode(contents)
}

/// Makes a struct a record, given its fields in the ABI's order.
macro_rules! record {
    ($name:ident $(<$($param:ident),+>)? { $($field:ident),+ }) => {
        impl$(<$($param: $crate::record::Value),+>)? $crate::record::Value for $name$(<$($param),+>)? {
            fn write(&self, out: &mut Vec<u8>) {
                $($crate::record::put(out, &self.$field);)+
            }

            fn decode(mut rest: &[u8]) -> Result<Self, $crate::record::Malformed> {
                Ok(Self { $($field: $crate::record::take(&mut rest)?),+ })
            }
        }
    };
}
pub(crate) use record;

/// A record of one field, such as the ABI's `Number` and `Replies`.
pub struct Single<T> {
    pub value: T,
}

record!(Single<T> { value });

/// The ABI's `Pair`.
impl<K: Value, V: Value> Value for (K, V) {
    fn write(&self, out: &mut Vec<u8>) {
        put(out, &self.0);
        put(out, &self.1);
    }

    fn decode(mut rest: &[u8]) -> Result<Self, Malformed> {
        Ok((take(&mut rest)?, take(&mut rest)?))
    }
}

/// A list.
impl<T: Value> Value for Vec<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|item| put(out, item));
    }

    fn decode(mut rest: &[u8]) -> Result<Self, Malformed> {
        let mut items = Vec::new();
        while !rest.is_empty() {
            items.push(take(&mut rest)?);
        }
        Ok(items)
    }
}

impl Value for Vec<u8> {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn decode(contents: &[u8]) -> Result<Self, Malformed> {
        Ok(contents.to_vec())
    }
}

impl Value for String {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self.as_bytes());
    }

    fn decode(contents: &[u8]) -> Result<Self, Malformed> {
        Ok(text(contents))
    }
}

/// Makes bytes text, replacing what is not UTF-8.
pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

impl Value for i64 {
    fn write(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.to_le_bytes());
    }

    fn decode(contents: &[u8]) -> Result<Self, Malformed> {
        if contents.is_empty() {
            return Ok(0);
        }
        let bytes = contents.try_into().map_err(|_| Malformed)?;
        Ok(i64::from_le_bytes(bytes))
    }
}

impl Value for u64 {
    fn write(&self, out: &mut Vec<u8>) {
        (*self as i64).write(out);
    }

    fn decode(contents: &[u8]) -> Result<Self, Malformed> {
        i64::decode(contents).map(|n| n as u64)
    }
}

impl Value for bool {
    fn write(&self, out: &mut Vec<u8>) {
        i64::from(*self).write(out);
    }

    fn decode(contents: &[u8]) -> Result<Self, Malformed> {
        i64::decode(contents).map(|n| n != 0)
    }
}

/// The input or output of a callback that has none.
impl Value for () {
    fn write(&self, _: &mut Vec<u8>) {}

    fn decode(_: &[u8]) -> Result<Self, Malformed> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::Page;
    use crate::testing::Random;
    use crate::{Node, Recovery};

    fn below(random: &mut Random, bound: usize) -> usize {
        random.next() as usize % bound
    }

    fn word(random: &mut Random) -> String {
        let letters = ['a', '\0', 'é', '語'];
        (0..below(random, 5))
            .map(|_| letters[below(random, 4)])
            .collect()
    }

    fn node(random: &mut Random) -> Node {
        Node {
            id: random.next(),
            address: word(random),
            labels: (0..below(random, 3))
                .map(|_| (word(random), word(random)))
                .collect(),
            load: random.next(),
            holds_replica: below(random, 2) == 1,
        }
    }

    #[test]
    fn the_page_of_the_manual() {
        let bytes = b"\x0e\0\0\0\x0a\0\0\0\x01\0\0\0k\x01\0\0\0v\x08\0\0\0\0\0\0\0\0\0\0\0";
        let page = Page::decode(bytes).unwrap();
        assert_eq!(page.items, [(b"k".to_vec(), b"v".to_vec())]);
        assert!(!page.more);
        assert_eq!(page.encode(), bytes);
    }

    #[test]
    fn missing_fields_are_zero_and_bad_lengths_are_refused() {
        assert_eq!(Recovery::decode(&[]), Ok(Recovery::default()));
        for bytes in [&b"\x01\0"[..], b"\xff\xff\xff\xff", b"\x01\0\0\0\x07"] {
            assert_eq!(Node::decode(bytes), Err(Malformed), "{bytes:?}");
        }
    }

    #[test]
    fn random_records_round_trip_and_damage_never_panics() {
        let seed = std::env::var("MESHHOST_TEST_SEED").map_or(0, |s| s.parse().unwrap());
        println!("MESHHOST_TEST_SEED={seed}");
        let random = &mut Random(seed);
        for _ in 0..5000 {
            let recovery = Recovery {
                pool: word(random),
                container: random.next(),
                dead: node(random),
                candidates: (0..below(random, 4)).map(|_| node(random)).collect(),
            };
            let mut bytes = recovery.encode();
            assert_eq!(Recovery::decode(&bytes[..bytes.len() - 1]), Err(Malformed));
            put(&mut bytes, &"a field of a later version".to_string());
            assert_eq!(Recovery::decode(&bytes), Ok(recovery));

            for _ in 0..=below(random, 3) {
                let at = below(random, bytes.len());
                bytes[at] = random.next() as u8;
            }
            if let Ok(damaged) = Recovery::decode(&bytes) {
                assert_eq!(Recovery::decode(&damaged.encode()), Ok(damaged));
            }
        }
    }
}
