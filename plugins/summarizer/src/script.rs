//! What the summarizer knows of Unicode beyond the standard library.

const JOINER: char = '\u{200d}';

#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    /// Of a script that puts spaces between words.
    Spaced,
    /// Of one that does not: Han, kana, Thai, Lao, Burmese or Khmer.
    Unspaced,
    Emoji,
    Other,
}

pub fn class(c: char) -> Class {
    match u32::from(c) {
        0x5f => Class::Spaced, // the underscore of identifiers
        0xe01..=0xe2e
        | 0xe30..=0xe33
        | 0xe40..=0xe45
        | 0xe81..=0xec4
        | 0x1000..=0x103f
        | 0x1780..=0x17b3 => Class::Unspaced,
        0x3005 | 0x3041..=0x3096 | 0x30a1..=0x30fa | 0x30fc | 0xff66..=0xff9f => Class::Unspaced,
        0x3400..=0x9fff | 0xf900..=0xfaff | 0x20000..=0x323af => Class::Unspaced,
        0x2600..=0x27bf | 0x1f300..=0x1faff => Class::Emoji,
        _ if c.is_alphanumeric() => Class::Spaced,
        _ => Class::Other,
    }
}

pub fn is_thai(c: char) -> bool {
    matches!(c, '\u{e01}'..='\u{e4e}')
}

/// Says if a word is the same without it, as without Hebrew and Arabic vowel marks.
pub fn is_optional(c: char) -> bool {
    matches!(
        u32::from(c),
        0x591..=0x5bd | 0x5bf | 0x5c1 | 0x5c2 | 0x5c7 | 0x640 | 0x64b..=0x65f | 0x670 | 0x200c | 0x200d | 0xfe00..=0xfe0f
    )
}

/// Says if it belongs to the character before it.
fn is_mark(c: char) -> bool {
    match u32::from(c) {
        ..0x300 => false,
        0x300..=0x36f | 0x483..=0x489 | 0x1ab0..=0x1aff | 0x1dc0..=0x1dff | 0x20d0..=0x20ff => true,
        // The blocks from Devanagari to Malayalam share one layout.
        code @ 0x900..=0xd7f => {
            matches!(code & 0x7f, 0..=3 | 0x3a..=0x3c | 0x3e..=0x4d | 0x51..=0x57 | 0x62 | 0x63)
        }
        0xdca..=0xddf
        | 0xe31
        | 0xe34..=0xe3a
        | 0xe47..=0xe4e
        | 0xeb1
        | 0xeb4..=0xebc
        | 0xec8..=0xece => true,
        0x102b..=0x103e | 0x17b4..=0x17d3 | 0x3099 | 0x309a | 0x1f3fb..=0x1f3ff => true,
        _ => is_optional(c),
    }
}

/// A character with its marks, or a joined emoji, by its place in a text.
#[derive(Clone, Copy)]
pub struct Cluster {
    pub base: char,
    pub start: usize,
    pub end: usize,
}

pub fn clusters(text: &str) -> impl Iterator<Item = Cluster> {
    let mut chars = text.char_indices().peekable();
    std::iter::from_fn(move || {
        let (start, base) = chars.next()?;
        let (mut at, mut last) = (start, base);
        while let Some(next) =
            chars.next_if(|&(_, c)| is_mark(c) || (last == JOINER && class(c) == Class::Emoji))
        {
            (at, last) = next;
        }
        Some(Cluster {
            base,
            start,
            end: at + last.len_utf8(),
        })
    })
}
