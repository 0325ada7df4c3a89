//! Removing the colour and style codes of terminals and IRC.

use std::borrow::Cow;

const ESCAPE: char = '\x1b';
const BELL: char = '\x07';
const IRC_COLOUR: char = '\x03';
/// Bold, reset, reverse, italic and underline.
const IRC_STYLES: [char; 5] = ['\x02', '\x0f', '\x16', '\x1d', '\x1f'];

pub fn strip(text: &str) -> Cow<'_, str> {
    let opens_code = |c| c == ESCAPE || c == IRC_COLOUR || IRC_STYLES.contains(&c);
    if !text.contains(opens_code) {
        return text.into();
    }
    let mut plain = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(at) = rest.find(opens_code) {
        plain.push_str(&rest[..at]);
        let after = &rest[at + 1..];
        rest = match char::from(rest.as_bytes()[at]) {
            ESCAPE => after_sequence(after),
            IRC_COLOUR => after_irc_colours(after),
            _ => after,
        };
    }
    plain.push_str(rest);
    plain.into()
}

/// Skips an ECMA-48 sequence, given what follows its escape character.
fn after_sequence(text: &str) -> &str {
    if let Some(command) = text.strip_prefix(']') {
        // A window title or a link. One that was cut off ends with its line.
        let rest = command.trim_start_matches(|c| ![BELL, ESCAPE, '\n'].contains(&c));
        return rest.strip_prefix(BELL).unwrap_or(rest);
    }
    let rest = match text.strip_prefix('[') {
        Some(control) => control.trim_start_matches(|c| matches!(c, '0'..='?')),
        None => text.trim_start_matches(|c| matches!(c, '!'..='/')),
    };
    rest.strip_prefix(|c| matches!(c, '0'..='~'))
        .unwrap_or(rest)
}

/// Skips the number of a colour, and that of its background.
fn after_irc_colours(text: &str) -> &str {
    let Some(rest) = after_irc_number(text) else {
        return text;
    };
    rest.strip_prefix(',')
        .and_then(after_irc_number)
        .unwrap_or(rest)
}

fn after_irc_number(text: &str) -> Option<&str> {
    let digits = text.bytes().take(2).take_while(u8::is_ascii_digit).count();
    (digits > 0).then(|| &text[digits..])
}
