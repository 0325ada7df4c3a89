//! Recognizing the lines of a chat that tell only who came or went.

const MARKS: [&str; 6] = ["-->", "<--", "***", "-!-", "===", "---"];
const VERBS: [&str; 10] = [
    "joined",
    "left",
    "quit",
    "is now known as",
    "sets mode",
    "changed mode",
    "connected",
    "disconnected",
    "changed nick",
    "was kicked",
];
const CHAT_WORDS: [&str; 7] = [
    " You ",
    " mode: +",
    " mode: -",
    " sets mode ",
    " the channel",
    " is now known as ",
    " changed nick",
];

/// Says if the line has the form of a notice, and something that only a chat has.
pub fn is_certain(line: &str) -> bool {
    let is_of_chat = || {
        line.split(' ')
            .any(|token| is_channel(token) || is_host_mask(token))
            || CHAT_WORDS.iter().any(|words| line.contains(words))
    };
    let comes_or_goes =
        |(_, rest): (&str, &str)| matches!(rest, "has joined the channel" | "has left the channel");
    line.starts_with("-!- ") // irssi's mark
        || (is_marked_notice(line) && is_of_chat())
        || line.split_once(' ').is_some_and(comes_or_goes)
}

/// Says if the line has the form of a notice. So has `--- db1 disconnected`, which is news.
pub fn is_possible(line: &str) -> bool {
    let action = line
        .strip_prefix("* ")
        .and_then(|rest| rest.split_once(' '));
    let is_away = action.is_some_and(|(_, action)| {
        matches!(action, "is away" | "is back" | "is back.")
            || ["is away:", "is away (", "is back ("]
                .iter()
                .any(|start| action.starts_with(start))
    });
    is_away || is_marked_notice(line)
}

/// Says if it is a mark, a name and a verb of coming or going. A banner has its mark at both ends.
fn is_marked_notice(line: &str) -> bool {
    let Some(rest) = MARKS.iter().find_map(|mark| line.strip_prefix(mark)) else {
        return false;
    };
    let after_name = rest
        .trim_start()
        .split_once(' ')
        .map_or("", |(_, rest)| rest);
    let mask = after_name
        .split_once(' ')
        .filter(|(mask, _)| is_host_mask(mask));
    let action = mask.map_or(after_name, |(_, action)| action);
    let action = action.strip_prefix("has ").unwrap_or(action);
    VERBS.iter().any(|verb| action.starts_with(verb))
        && !MARKS.iter().any(|mark| line.ends_with(mark))
}

fn is_channel(token: &str) -> bool {
    token.starts_with('#')
        && token
            .trim_start_matches('#')
            .starts_with(char::is_alphabetic)
}

/// Says if it is like `(kim@host.example)`.
fn is_host_mask(token: &str) -> bool {
    token.starts_with(['(', '[']) && token.contains('@')
}
