//! Removing what a logger or a chat client puts before a message: time, level, origin and speaker.

use std::borrow::Cow;

use crate::{level, notice};

/// A line's time is looked for in this many tokens, and the fields after it in as many again.
const MAX_PREFIX_TOKENS: usize = 10;
const MONTHS_AND_DAYS: [&str; 19] = [
    "Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec", "Mon",
    "Tue", "Wed", "Thu", "Fri", "Sat", "Sun",
];

/// A line of a log or a chat.
pub struct Record<'a> {
    /// See [`level::label`].
    pub label: &'static str,
    pub message: Cow<'a, str>,
}

impl<'a> Record<'a> {
    fn new(label: &'static str, message: impl Into<Cow<'a, str>>) -> Self {
        Record {
            label,
            message: message.into(),
        }
    }
}

/// Gives nothing for a line that has no such prefix.
pub fn parse(line: &str) -> Option<Record<'_>> {
    if let Some(message) = after_speaker(line) {
        return Some(Record::new("", message));
    }
    let Some((label, rest)) = after_time(line) else {
        return after_leading_level(line);
    };
    if let Some(message) = after_speaker(rest) {
        return Some(Record::new(label, message));
    }
    if notice::is_certain(rest) || notice::is_possible(rest) {
        return Some(Record::new(label, rest)); // with the mark by which it is known
    }
    Some(around_level(rest).unwrap_or_else(|| Record::new(label, after_origin(rest))))
}

/// Splits off the first token, and the space after it.
fn token(text: &str) -> (&str, &str) {
    let end = text.bytes().position(|byte| byte == b' ' || byte == b'\t');
    let (first, rest) = text.split_at(end.unwrap_or(text.len()));
    (first, rest.trim_start())
}

/// Says if a token reads as a word of a sentence, and not as a field of a prefix.
fn is_word(token: &str) -> bool {
    let word = token.trim_end_matches([',', ':', '.', '!', '?']);
    !token.is_ascii()
        || (!word.is_empty()
            && word
                .bytes()
                .all(|byte| byte.is_ascii_alphabetic() || byte == b'\''))
}

/// Skips `<kim>`, and the name of whom the message is for.
fn after_speaker(line: &str) -> Option<&str> {
    let (speaker, message) = token(line.strip_prefix('<')?.trim_start());
    let name = speaker.strip_suffix('>')?;
    if name.contains(['<', '>'])
        || name.starts_with(|c: char| c.is_ascii_digit())
        || message.contains("</")
    {
        return None; // markup, or the priority of a syslog record
    }
    // Some IRC networks put a sign first, which says if the speaker has logged in.
    let unsigned = message
        .strip_prefix(['+', '-'])
        .filter(|rest| !rest.starts_with(|c: char| c.is_ascii_digit()));
    let message = unsigned.unwrap_or(message);
    let (first, rest) = token(message);
    let is_addressed = first
        .strip_suffix(':')
        .is_some_and(|name| level::label(name).is_none());
    Some(if is_addressed { rest } else { message })
}

/// Skips a timestamp and the fields before it. If those include a level, it gives its label too.
fn after_time(line: &str) -> Option<(&'static str, &str)> {
    let mut label = "";
    let mut has_name = false;
    let mut rest = line;
    for _ in 0..MAX_PREFIX_TOKENS {
        let (field, after) = token(rest);
        if let Some(has_seconds) = clock(field) {
            let stamp = &line[..line.len() - after.len()];
            let is_open = stamp.rfind('[') > stamp.rfind(']');
            let closed = after.split_once(']').filter(|_| is_open);
            let message = after_zone(closed.map_or(after, |(_, message)| message.trim_start()));
            // "10:30 works for me" is a sentence, so hours and minutes alone need more evidence.
            let is_prefix = has_seconds
                || line.starts_with('[')
                || message.starts_with('<')
                || (rest.len() < line.len() && message.starts_with("- "))
                || after_leading_level(message).is_some();
            // In `job-7 98% 10:30:00`, what comes before the time is all that the line says.
            let ends_record = has_name && message.is_empty();
            return (is_prefix && !ends_record).then_some((label, message));
        }
        if let Some((found, _)) = level_in(field).or_else(|| klog_level(field)) {
            label = found;
        } else if field.is_empty()
            || is_word(field) && !MONTHS_AND_DAYS.contains(&field.trim_end_matches(','))
        {
            return None;
        } else {
            has_name |= field.contains(char::is_alphabetic) && !is_word(field);
        }
        rest = after;
    }
    None
}

/// If a token has a time of day, this says whether that has seconds.
fn clock(token: &str) -> Option<bool> {
    let bytes = token.as_bytes();
    let digits_at = |at: usize| {
        bytes
            .get(at..at + 2)
            .is_some_and(|pair| pair.iter().all(u8::is_ascii_digit))
    };
    let colon = bytes.iter().position(|&byte| byte == b':')?;
    let is_time = token.is_ascii()
        && token.trim_start_matches(['[', '(']).starts_with(|c: char| c.is_ascii_digit())
        && !token[..colon].contains('.') // an IP address and its port
        && bytes[..colon].last().is_some_and(u8::is_ascii_digit)
        && digits_at(colon + 1)
        && !bytes.get(colon + 3).is_some_and(u8::is_ascii_digit);
    is_time.then(|| bytes.get(colon + 3) == Some(&b':') && digits_at(colon + 4))
}

/// Skips `PM`, `UTC` or `+0100`.
fn after_zone(text: &str) -> &str {
    let (field, rest) = token(text);
    let is_name = matches!(
        field,
        "AM" | "PM" | "UTC" | "GMT" | "CET" | "CEST" | "EET" | "EEST" | "MSK"
    ) || matches!(field.as_bytes(), [b'A'..=b'Z', b'S' | b'D', b'T']);
    let is_offset = matches!(
        field.as_bytes(),
        [b'+' | b'-', b'0' | b'1', b'0'..=b'9', ..]
    );
    if is_name || is_offset { rest } else { text }
}

/// Reads the level in `E0102`, with which the lines of klog and glog start.
fn klog_level(field: &str) -> Option<(&'static str, usize)> {
    let label = match field.as_bytes() {
        [b'W', b'0' | b'1', _, _, _] => level::WARNING,
        [b'E', b'0' | b'1', _, _, _] => level::ERROR,
        [b'F', b'0' | b'1', _, _, _] => level::FATAL,
        _ => return None,
    };
    Some((label, field.len()))
}

/// Finds a level in a token, in capitals or in brackets. It gives the label, and where the level ends.
fn level_in(field: &str) -> Option<(&'static str, usize)> {
    let mut end = 0;
    for part in field.split([':', '|', '[', ']']) {
        end += part.len();
        let is_marked =
            field[end..].starts_with(']') || part.bytes().all(|byte| byte.is_ascii_uppercase());
        if let Some(label) = level::label(part).filter(|_| is_marked) {
            return Some((
                label,
                field.len() - field[end..].trim_start_matches([':', '|', ']']).len(),
            ));
        }
        end += 1;
    }
    None
}

/// Reads what follows a timestamp, if it has a level. The message may be on either side of that.
fn around_level(text: &str) -> Option<Record<'_>> {
    let (first, after) = token(text);
    let is_column = text[first.len()..].starts_with('\t') || first.ends_with(':');
    if let Some(label) = level::label(first.trim_end_matches(':')).filter(|_| is_column) {
        return Some(Record::new(label, after_origin(after)));
    }
    let mut rest = text;
    for _ in 0..MAX_PREFIX_TOKENS {
        let (field, after) = token(rest);
        if let Some((label, end)) = level_in(field) {
            // PostgreSQL puts two spaces between its level and the message, whatever its prefix is set to.
            let is_postgres = field.ends_with(':') && rest[end..].starts_with("  ");
            let start = field[..end].trim_end_matches('|').rfind('|').unwrap_or(0);
            let before = if is_postgres {
                ""
            } else {
                before_level(text, text.len() - rest.len() + start)
            };
            let after = after_origin(rest[end..].trim_start());
            return Some(match (before, after) {
                ("", message) | (message, "") => Record::new(label, message),
                _ => Record::new(label, format!("{before} {after}")),
            });
        }
        // A lone word may name a host or a logger. Two words begin the message.
        if is_word(field) && is_word(token(after).0) {
            return None;
        }
        rest = after;
    }
    None
}

/// Gives what the text says before the level at `level_at`, without the record's origin.
fn before_level(text: &str, level_at: usize) -> &str {
    let origin = text.len() - after_origin(text).len();
    let fields = text.get(origin..level_at).unwrap_or_default().trim_end();
    let (first, rest) = token(fields);
    let is_process_id = rest.is_empty() && first.len() > 3 && first.parse::<u32>().is_ok();
    // Python's usual format has the logger's name between dashes.
    let is_logger = rest == "-" && text.starts_with("- ");
    if is_process_id || is_logger {
        return "";
    }
    fields
        .trim_end_matches([' ', '-', '|', ':'])
        .trim_start_matches('|')
}

/// Reads a line that has a level and no time, such as `[INFO] …` or `ERROR:root:…`.
fn after_leading_level(line: &str) -> Option<Record<'_>> {
    let name = line.strip_prefix('[').unwrap_or(line);
    let rest = name.trim_start_matches(|c: char| c.is_ascii_uppercase());
    let name = &name[..name.len() - rest.len()];
    let label = level::label(name)?;
    // "DEBUG builds crash" is a sentence.
    let is_delimited =
        rest.starts_with([':', ']', '[', '\t']) || rest.starts_with("  ") || rest.starts_with(" ]");
    let is_plain_level = rest.starts_with(' ') && (name == "INFO" || !label.is_empty());
    if !is_delimited && !is_plain_level {
        return None;
    }
    // Python's default format has the logger's name between two colons.
    let logger = rest.strip_prefix(':').and_then(|rest| rest.split_once(':'));
    let message = match logger {
        Some((logger, message)) if !logger.contains(' ') => message,
        _ => rest.trim_start_matches([':', ']', ' ', '\t']),
    };
    // A label is kept, so what follows it may be a bullet that has been cleaned already.
    let is_bullet = !level::split_label(line).0.is_empty();
    let message = if is_bullet {
        message
    } else {
        after_origin(message)
    };
    Some(Record::new(label, message))
}

/// Skips the fields that say where a record came from: host, process, thread, logger and source line.
fn after_origin(text: &str) -> &str {
    let mut rest = text;
    for _ in 0..MAX_PREFIX_TOKENS {
        let (field, after) = token(rest);
        let next = token(after).0;
        let bracketed = rest
            .strip_prefix('[')
            .and_then(|inner| inner.split_once(']'));
        let is_logger =
            field.contains("::") || field.bytes().filter(|&byte| byte == b'.').count() >= 2;
        let is_number = field.bytes().all(|byte| byte.is_ascii_digit());
        let skipped = if let Some((_, after)) = bracketed {
            after.trim_start()
        } else if is_separator(field)
            || is_process(field)
            || is_process(next)
            || is_source_line(field)
            || (is_number && (next == "---" || is_source_line(next)))
            || (is_logger
                && field.starts_with(char::is_alphabetic)
                && (field.ends_with(':') || is_separator(next)))
        {
            after
        } else {
            break;
        };
        if skipped.is_empty() {
            break;
        }
        rest = skipped;
    }
    rest
}

fn is_separator(field: &str) -> bool {
    matches!(field, "-" | "--" | "---" | ":" | "|" | "*" | "#")
}

/// Says if it is like syslog's `sshd[41]:` or nginx's `7#7:`.
fn is_process(field: &str) -> bool {
    let Some(name) = field.strip_suffix("]:").or_else(|| field.strip_suffix(':')) else {
        return false;
    };
    let before = name.trim_end_matches(|c: char| c.is_ascii_digit());
    name == "kernel"
        || (before.len() > 1 && before.len() < name.len() && before.ends_with(['[', '#']))
}

/// Says if it is like `server.go:41`.
fn is_source_line(field: &str) -> bool {
    let place = field.trim_end_matches([':', ']']).rsplit_once(':');
    let Some((file, line)) = place else {
        return false;
    };
    let extension = file.rsplit_once('.').map_or("", |(_, extension)| extension);
    line.parse::<u32>().is_ok()
        && matches!(
            extension,
            "go" | "py" | "rs" | "c" | "cc" | "cpp" | "java" | "js"
        )
}
