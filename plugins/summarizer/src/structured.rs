//! Reading the message of a structured log record, in JSON or logfmt.

use crate::level;

// In each list, an earlier key is preferred. A dot stands for nesting, or for itself.
const MESSAGE_KEYS: [&str; 4] = ["msg", "message", "fields.message", "@message"];
const EVENT_KEYS: [&str; 1] = ["event"];
/// These hold the message only beside the name of an event. Other objects have them too.
const TEXT_KEYS: [&str; 5] = ["text", "description", "summary", "detail", "body"];
const LEVEL_KEYS: [&str; 7] = [
    "levelname",
    "level_name",
    "level",
    "lvl",
    "severity",
    "log.level",
    "@level",
];
const ERROR_KEYS: [&str; 11] = [
    "error",
    "err",
    "exception",
    "error.message",
    "err.message",
    "exception.message",
    "error.msg",
    "err.msg",
    "fields.error",
    "error.code",
    "err.code",
];
const TIME_KEYS: [&str; 4] = ["time", "ts", "timestamp", "@timestamp"];

/// A key and its value, with their escapes still in them.
struct Field<'a> {
    /// The key of the outermost object or array that has this field, if it is nested.
    parent: &'a str,
    depth: usize,
    key: &'a str,
    value: &'a str,
}

impl Field<'_> {
    /// Gives the place of the field's key in a list.
    fn place_in(&self, keys: &[&str]) -> Option<usize> {
        keys.iter().position(|known| match self.depth {
            0 | 1 => known.eq_ignore_ascii_case(self.key),
            2 => known.split_once('.').is_some_and(|(parent, key)| {
                parent.eq_ignore_ascii_case(self.parent) && key.eq_ignore_ascii_case(self.key)
            }),
            _ => false,
        })
    }

    fn has_value(&self) -> bool {
        !matches!(self.value, "" | "null" | "nil" | "<nil>" | "false" | "true")
    }
}

/// Gives a record's label, event, message and error as one line, or nothing if the line is no such record.
pub fn parse(line: &str) -> Option<String> {
    let is_json = line.starts_with('{') && line.ends_with('}');
    let first = line.split(' ').next().unwrap_or_default();
    if !is_json && !first.contains('=') {
        return None;
    }
    let lists: [&[&str]; 5] = [
        &LEVEL_KEYS,
        &EVENT_KEYS,
        &MESSAGE_KEYS,
        &TEXT_KEYS,
        &ERROR_KEYS,
    ];
    let [level, event, message, text, error] = best_values(fields(line, is_json), lists);
    let label = level.and_then(|name| level::label(name).or(level::label_of_number(name)));
    let message = message.or(text.filter(|_| event.is_some()));
    let is_record = event.is_some() || message.is_some() || (label.is_some() && error.is_some());
    if !is_record {
        return None;
    }

    let mut said = String::from(label.unwrap_or_default());
    // pino copies an error's message to the record's.
    let parts = [
        event,
        message.filter(|_| message != event),
        error.filter(|_| error != message),
    ];
    for (at, part) in parts.into_iter().flatten().enumerate() {
        said.push_str(if at == 0 { "" } else { ": " });
        push_unescaped(&mut said, part);
    }
    // A name such as `order.refunded` is no message: the other fields say what happened.
    if message.is_none() && !event.is_some_and(|event| event.contains(' ')) {
        push_details(&mut said, fields(line, is_json));
    }
    Some(said)
}

/// Gives for each list of keys the value of the most preferred one.
fn best_values<'a, const N: usize>(
    fields: impl Iterator<Item = Field<'a>>,
    lists: [&[&str]; N],
) -> [Option<&'a str>; N] {
    let mut values = [None; N];
    let mut places = [usize::MAX; N];
    for field in fields.filter(Field::has_value) {
        for (at, keys) in lists.iter().enumerate() {
            if let Some(place) = field.place_in(keys).filter(|&place| place < places[at]) {
                places[at] = place;
                values[at] = Some(field.value);
            }
        }
    }
    values
}

/// Appends as `key=value` the fields that are not the record's time, level, event or error.
fn push_details<'a>(text: &mut String, fields: impl Iterator<Item = Field<'a>>) {
    let known: [&[&str]; 4] = [&TIME_KEYS, &LEVEL_KEYS, &EVENT_KEYS, &ERROR_KEYS];
    for field in fields.filter(|field| !field.value.is_empty()) {
        if known.iter().all(|keys| field.place_in(keys).is_none()) {
            text.push(' ');
            push_unescaped(text, field.key);
            text.push('=');
            push_unescaped(text, field.value);
        }
    }
}

/// Gives the fields of a line, nested ones too.
fn fields(line: &str, is_json: bool) -> impl Iterator<Item = Field<'_>> {
    let separator = if is_json { ':' } else { '=' };
    let ends_value =
        move |c| matches!(c, ' ' | '\t') || (is_json && matches!(c, ',' | '{' | '}' | '[' | ']'));
    let is_gap = move |c| ends_value(c) || c == separator;
    let (mut rest, mut parent, mut depth) = (line, "", 0_usize);
    std::iter::from_fn(move || {
        loop {
            let gap;
            (gap, rest) = rest.split_at(rest.find(|c| !is_gap(c))?);
            for byte in gap.bytes() {
                match byte {
                    b'{' | b'[' => depth += 1,
                    b'}' | b']' => depth = depth.saturating_sub(1),
                    _ => {}
                }
            }
            let key;
            (key, rest) = scalar(rest, is_gap);
            if let Some(after) = rest.trim_start().strip_prefix(separator) {
                let value;
                // In logfmt, a space after the separator means that the value is empty.
                let after = if is_json { after.trim_start() } else { after };
                (value, rest) = scalar(after, ends_value);
                if depth <= 1 {
                    parent = key;
                }
                return Some(Field {
                    parent,
                    depth,
                    key,
                    value,
                });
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
