//! Recognizing lines that tools write, or that quote someone else: they are not what an event says.

use crate::reference;
use crate::terms::terms;

/// A trailer whose key ends like this is one whatever its value.
const TRAILER_ENDINGS: [&str; 6] = ["-by", "-id", "-revid", "-url", "-on", "-with"];
/// Headers of commits and mails, which are such whatever their value too.
const HEADERS: [&str; 7] = [
    "cc",
    "bcc",
    "authordate",
    "commitdate",
    "committer",
    "reviewers",
    "differential revision",
];
/// A line that starts with one of these says nothing if only references and numbers follow.
const POINTERS: [&str; 21] = [
    "fix", "fixes", "fixed", "close", "closes", "closed", "resolves", "ref", "refs", "see", "also",
    "bug", "issue", "link", "part", "related", "commit", "merge", "pr", "reverts", "cherry",
];
const OPENINGS: [&str; 15] = [
    "Merge pull request #",
    "Merge branch '",
    "Merge branches '",
    "Merge remote-tracking branch",
    "Merge remote branch",
    "Merge tag '",
    "Merge commit '",
    "Merged in ",
    "See merge request ",
    "This reverts commit ",
    "(cherry picked from commit ",
    "Traceback (most recent call last)",
    "diff --git ",
    "@@ -",
    "Sent from my ",
];
const NOTICE_MARKS: [&str; 6] = ["-->", "<--", "***", "-!-", "===", "---"];
const NOTICE_WORDS: [&str; 9] = [
    " joined",
    " left",
    " quit",
    " known as ",
    " mode",
    " connected",
    " disconnected",
    " changed nick",
    " kicked",
];

/// Says if a trimmed line is boilerplate. The first line of an event may look like a trailer, as `add-on: …` does.
pub fn is_boilerplate(line: &str, is_first: bool) -> bool {
    is_chat_notice(line)
        || line.starts_with("> ")
        || line.starts_with(">>")
        || matches!(line, ">" | "Conflicts:" | "# Conflicts:")
        || line.starts_with("#\t") // a file in that list of conflicts
        || OPENINGS.iter().any(|opening| line.starts_with(opening))
        || (line.ends_with("wrote:") && (line.starts_with("On ") || has_email(line)))
        || is_trailer(line, is_first)
        || is_pointer(line)
        || is_stack_frame(line)
        || is_file_list(line)
}

/// Says if all that follows the line in a mail is a signature or an earlier mail.
pub fn ends_message(untrimmed: &str) -> bool {
    untrimmed == "-- " || untrimmed.starts_with("-----Original Message-----")
}

/// Says if a line of a chat tells only who came or went.
pub fn is_chat_notice(line: &str) -> bool {
    let is_marked = NOTICE_MARKS.iter().any(|mark| line.starts_with(mark));
    (is_marked && NOTICE_WORDS.iter().any(|words| line.contains(words)))
        || (line.starts_with("* ") && (line.contains(" is away") || line.contains(" is back (")))
        || line.ends_with("has joined the channel")
        || line.ends_with("has left the channel")
}

/// Cuts off a sign-off that has been run into the line before it.
pub fn before_sign_off(line: &str) -> &str {
    line.split_once(" Signed-off-by: ")
        .map_or(line, |(before, _)| before)
}

/// Says if it is like `Two-words: value`.
pub fn has_trailer_shape(line: &str) -> bool {
    let key = line.split_once(": ").map_or("", |(key, _)| key);
    key.starts_with(|c: char| c.is_ascii_uppercase())
        && key.contains('-')
        && key
            .bytes()
            .all(|byte| byte.is_ascii_alphabetic() || byte == b'-')
}

fn is_trailer(line: &str, is_first: bool) -> bool {
    let Some((key, value)) = line.split_once(':') else {
        return false;
    };
    if key.len() > 40 || !key.is_ascii() {
        return false;
    }
    let key = key.to_ascii_lowercase();
    let words = key.split(' ').count();
    // Such as `Author: Kim <kim@example.com>` and `Reported by: kim@example.com`.
    let names_person = words <= 3 && is_person(value.trim());
    let is_date = matches!(key.as_str(), "date" | "sent") && value.contains(':');
    let has_trailer_key = words == 1 && TRAILER_ENDINGS.iter().any(|ending| key.ends_with(ending));
    // `Fixes: 1a2b3c4d ("its subject")` quotes an earlier commit.
    let cites_commit = key == "fixes" && value.contains(" (\"");
    let may_be_subject = is_first && !key.ends_with("-by");
    names_person
        || is_date
        || cites_commit
        || (!may_be_subject && (has_trailer_key || HEADERS.contains(&key.as_str())))
}

/// Says if it is an e-mail address, perhaps after a name.
fn is_person(text: &str) -> bool {
    let (name, address) = text.rsplit_once(' ').unwrap_or(("", text));
    match address
        .strip_prefix('<')
        .and_then(|address| address.strip_suffix('>'))
    {
        Some(address) => {
            address.contains('@')
                && !name.starts_with(char::is_lowercase)
                && name.split(' ').count() <= 4
        }
        None => name.is_empty() && reference::is_email(address),
    }
}

fn has_email(line: &str) -> bool {
    line.split([' ', '<', '>']).any(reference::is_email)
}

/// Says if a line only points elsewhere, as `Fixes #12`, `Bugzilla: URL` and a bare URL do.
fn is_pointer(line: &str) -> bool {
    let has_reference = reference::around(line).nth(1).is_some();
    let has_number = line
        .as_bytes()
        .windows(2)
        .any(|pair| pair[0] == b'#' && pair[1].is_ascii_digit());
    if !has_reference && !has_number {
        return false;
    }
    let keyed = line
        .split_once(": ")
        .filter(|(key, _)| has_reference && key.split(' ').count() <= 2);
    let is_pointing = |word: &str| {
        POINTERS
            .iter()
            .any(|pointer| pointer.eq_ignore_ascii_case(word))
    };
    terms(keyed.map_or(line, |(_, value)| value)).all(|(_, word)| is_pointing(word))
}

/// Knows the frames of Java, JavaScript, Python and Go.
fn is_stack_frame(line: &str) -> bool {
    let is_call = line.starts_with("at ")
        && line.split(' ').count() <= 5
        && line.contains('.')
        && (line.ends_with(')') && line.contains(':')
            || line.ends_with("Method)")
            || line.contains(".js:"));
    is_call
        || is_python_frame(line)
        || (line.starts_with("... ") && line.ends_with(" more"))
        || (line.starts_with('/') && line.contains(".go:") && line.split(' ').count() <= 2)
        || (line.starts_with("goroutine ") && line.ends_with("]:"))
}

/// The line of source code that follows it is part of the frame.
pub fn is_python_frame(line: &str) -> bool {
    line.starts_with("File \"") && line.contains("\", line ")
}

/// Says if it is a line of git's statistics of changed files.
fn is_file_list(line: &str) -> bool {
    let is_total = line.contains(" changed, ") && (line.ends_with("(+)") || line.ends_with("(-)"));
    is_total || (line.ends_with(['+', '-']) && line.contains(" | "))
}
