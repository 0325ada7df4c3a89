//! Reading the message of a structured log record, in JSON or logfmt.

use crate::level;

const MESSAGE_KEYS: [&str; 3] = ["msg", "message", "event"];
const LEVEL_KEYS: [&str; 5] = ["level", "lvl", "severity", "levelname", "log.level"];
const ERROR_KEYS: [&str; 2] = ["error", "err"];

/// Gives a record's label, message and error as one line, or nothing if the line is no such record.
pub fn parse(line: &str) -> Option<String> {
    let is_json = line.starts_with('{') && line.ends_with('}');
    let first = line.split(' ').next().unwrap_or_default();
    if !is_json && !first.contains('=') {
        return None;
    }
    let (mut label, mut message, mut error) = ("", None, None);
    for (key, value) in fields(line, if is_json { ':' } else { '=' }) {
        if MESSAGE_KEYS.contains(&key) {
            message = message.or(Some(value));
        } else if ERROR_KEYS.contains(&key)
            && !matches!(value, "" | "null" | "nil" | "<nil>" | "false")
        {
            error = error.or(Some(value));
        } else if LEVEL_KEYS.contains(&key) {
            label = level::label(value).unwrap_or(label);
        }
    }
    let mut text = String::from(label);
    push_unescaped(&mut text, message.filter(|message| !message.is_empty())?);
    if let Some(error) = error {
        text.push_str(": ");
        push_unescaped(&mut text, error);
    }
    Some(text)
}

/// Gives the keys and values of a line, nested ones too, with their escapes still in them.
fn fields(line: &str, separator: char) -> impl Iterator<Item = (&str, &str)> {
    let is_gap = move |c| matches!(c, ' ' | '\t' | ',' | '{' | '}' | '[' | ']') || c == separator;
    let mut rest = line;
    std::iter::from_fn(move || {
        loop {
            rest = rest.trim_start_matches(is_gap);
            if rest.is_empty() {
                return None;
            }
            let key;
            (key, rest) = scalar(rest, is_gap);
            if let Some(after) = rest.trim_start().strip_prefix(separator) {
                let value;
                // In logfmt, a space after the separator means that the value is empty.
                let after = if separator == ':' {
                    after.trim_start()
                } else {
                    after
                };
                (value, rest) = scalar(after, is_gap);
                return Some((key, value));
            }
        }
    })
}

/// Splits off a quoted string without its quotes, or else a bare word.
fn scalar(text: &str, is_gap: impl Fn(char) -> bool) -> (&str, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        return text.split_at(text.find(is_gap).unwrap_or(text.len()));
    };
    let mut is_escaped = false;
    for (at, byte) in quoted.bytes().enumerate() {
        if byte == b'"' && !is_escaped {
            return (&quoted[..at], &quoted[at + 1..]);
        }
        is_escaped = byte == b'\\' && !is_escaped;
    }
    (quoted, "")
}

/// Appends a string's characters. An escaped line break or tab becomes a space.
fn push_unescaped(text: &mut String, escaped: &str) {
    let mut rest = escaped;
    while let Some((plain, escape)) = rest.split_once('\\') {
        text.push_str(plain);
        rest = escape;
        if utf16_unit(escape).is_some() {
            let mut units = Vec::new();
            let mut next = Some(escape);
            while let Some((unit, after)) = next.and_then(utf16_unit) {
                units.push(unit);
                rest = after;
                next = after.strip_prefix('\\');
            }
            text.extend(
                char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)),
            );
        } else if let Some(after) = escape.strip_prefix(['n', 'r', 't']) {
            text.push(' ');
            rest = after;
        } else if let Some(after) = escape.strip_prefix('\\') {
            text.push('\\');
            rest = after;
        } else if !escape.starts_with(['"', '/']) {
            text.push('\\');
        }
    }
    text.push_str(rest);
}

/// Reads `u00e9`, and gives what follows it too.
fn utf16_unit(escape: &str) -> Option<(u16, &str)> {
    let (digits, rest) = escape.strip_prefix('u')?.split_at_checked(4)?;
    Some((u16::from_str_radix(digits, 16).ok()?, rest))
}
