//! Recognizing lines that tools write, or that quote someone else: they are not what an event says.
//! A line is left out only if its form is certain. One that merely resembles such a form is ranked last.

use crate::{notice, reference};

/// A trailer whose key ends like this is one if its value is a name or a single token.
const TRAILER_ENDINGS: [&str; 6] = ["-by", "-id", "-revid", "-url", "-on", "-with"];
/// Headers of commits and mails, which are such whatever their value.
const HEADERS: [&str; 7] = [
    "cc",
    "bcc",
    "authordate",
    "commitdate",
    "committer",
    "reviewers",
    "differential revision",
];
/// Headers that are such if their value is an address.
const PERSON_HEADERS: [&str; 8] = [
    "author",
    "commit",
    "committer",
    "reviewer",
    "from",
    "to",
    "cc",
    "reply-to",
];
/// A line of these words says nothing if the rest of it is references.
const POINTERS: [&str; 38] = [
    "fix",
    "fixes",
    "fixed",
    "close",
    "closes",
    "closed",
    "resolves",
    "ref",
    "refs",
    "reference",
    "references",
    "see",
    "also",
    "bug",
    "bugs",
    "bugzilla",
    "tracker",
    "issue",
    "issues",
    "link",
    "url",
    "part",
    "related",
    "commit",
    "merge",
    "request",
    "pr",
    "reverts",
    "reversing",
    "cherry",
    "picked",
    "this",
    "and",
    "for",
    "from",
    "in",
    "of",
    "to",
];
const MERGE_OPENINGS: [&str; 8] = [
    "Merge pull request #",
    "Merge branch '",
    "Merge branches '",
    "Merge remote-tracking branch",
    "Merge remote branch",
    "Merge tag '",
    "Merge commit '",
    "See merge request ",
];
const TOOL_OPENINGS: [&str; 3] = ["Traceback (most recent call last)", "diff --git ", "@@ -"];

/// Says if a trimmed line is boilerplate wherever it stands, even as the message of a log record.
pub fn is_generated(line: &str) -> bool {
    notice::is_certain(line)
        || matches!(line, "Conflicts:" | "# Conflicts:")
        || line.starts_with("#\t") // a file in that list of conflicts
        || TOOL_OPENINGS.iter().any(|opening| line.starts_with(opening))
        || is_merge(line)
        || is_stack_frame(line)
        || is_file_list(line)
}

/// Says if a trimmed line of a commit or a mail is boilerplate.
/// The first line of an event may look like a trailer, as `add-on: …` does.
pub fn is_boilerplate(line: &str, is_first: bool) -> bool {
    let device = line.strip_prefix("Sent from my ").filter(|_| !is_first);
    is_generated(line)
        || is_attribution(line)
        || is_trailer(line, is_first)
        || device.is_some_and(|device| device.split(' ').count() <= 2)
}

/// Says if a line that was kept may be boilerplate after all.
pub fn is_doubtful(line: &str) -> bool {
    // In "> 90% of requests fail", the sign compares.
    let compares = |text: &str| text.starts_with(|c: char| c.is_ascii_digit() || "$€£".contains(c));
    after_quote_mark(line).is_some_and(|text| !compares(text))
        || notice::is_possible(line)
        || is_pointer(line)
}

/// Gives the text of a line that is marked as a quotation.
pub fn after_quote_mark(line: &str) -> Option<&str> {
    let is_marked = line == ">" || line.starts_with("> ") || line.starts_with(">>");
    is_marked.then(|| line.trim_start_matches(['>', ' ']))
}

/// Says if the line introduces the quotation of an earlier mail.
pub fn is_attribution(line: &str) -> bool {
    line.ends_with("wrote:") && ((line.starts_with("On ") && line.contains(',')) || has_email(line))
}

/// Says if it names what was merged, and says nothing more.
fn is_merge(line: &str) -> bool {
    if line.starts_with("Merged in ") {
        return line.contains(" (pull request #") && line.ends_with(')');
    }
    let Some(rest) = MERGE_OPENINGS
        .iter()
        .find_map(|opening| line.strip_prefix(opening))
    else {
        return false;
    };
    let is_link = |word: &str| matches!(word, "of" | "from" | "into" | "in" | "and" | "to");
    let mut pairs = rest.split(' ').zip(rest.split(' ').skip(1));
    pairs.all(|(before, word)| {
        is_link(before) || is_link(word) || !word.chars().all(char::is_alphabetic)
    })
}

/// Says if all that follows the line in a mail is a signature or an earlier mail.
pub fn ends_message(untrimmed: &str) -> bool {
    untrimmed == "-- " || untrimmed.starts_with("-----Original Message-----")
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
    let (key, value) = (key.to_ascii_lowercase(), value.trim());
    let words = key.split(' ').count();
    let has_no_small_word = !value
        .split(' ')
        .any(|word| word.starts_with(char::is_lowercase));
    let is_name = has_no_small_word || !value.contains(' ') || has_email(value);
    let is_credit = words == 1 && key.ends_with("-by");
    let is_header = PERSON_HEADERS.contains(&key.as_str()) && is_person(value);
    let is_date =
        matches!(key.as_str(), "date" | "sent") && value.contains(':') && has_no_small_word;
    // `Fixes: 1a2b3c4d ("its subject")` quotes an earlier commit.
    let cites_commit = key == "fixes" && value.contains(" (\"");
    if is_header || is_date || cites_commit || (is_credit && is_name) {
        return true;
    }
    if is_first {
        return false;
    }
    let has_trailer_key = words == 1 && TRAILER_ENDINGS.iter().any(|ending| key.ends_with(ending));
    is_credit
        || HEADERS.contains(&key.as_str())
        || (has_trailer_key && is_name)
        || (key.ends_with(" by") && is_person(value) && (words == 2 || value.ends_with('>')))
        || (has_trailer_shape(line) && (is_person(value) || is_pointer(value)))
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
pub fn is_pointer(line: &str) -> bool {
    let mut points = false;
    for (at, piece) in reference::around(line).enumerate() {
        points |= at > 0;
        for token in piece.split_whitespace() {
            let word = token.trim_matches(|c: char| !c.is_alphanumeric());
            if is_issue_number(token) {
                points = true;
            } else if !word.is_empty()
                && !POINTERS
                    .iter()
                    .any(|known| known.eq_ignore_ascii_case(word))
            {
                return false;
            }
        }
    }
    points
}

/// Says if it is like `#12` or `kim/mail#12`.
fn is_issue_number(token: &str) -> bool {
    let number = token.trim_end_matches([',', '.', ')']).split_once('#');
    number.is_some_and(|(_, number)| number.parse::<u64>().is_ok())
}

/// Knows the frames of Java, JavaScript, Python and Go.
fn is_stack_frame(line: &str) -> bool {
    let is_call = line.starts_with("at ")
        && line.split(' ').count() <= 5
        && line.contains('.')
        && (line.ends_with(')')
            && line
                .rsplit(' ')
                .next()
                .is_some_and(|place| place.contains(':'))
            || line.ends_with("Method)")
            || line.contains(".js:"));
    let omitted = line
        .strip_prefix("... ")
        .and_then(|rest| rest.strip_suffix(" more"));
    is_call
        || is_python_frame(line)
        || omitted.is_some_and(|count| count.parse::<u32>().is_ok())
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
    let changes = line
        .split_once(" | ")
        .filter(|_| line.ends_with(['+', '-']));
    let count =
        changes.and_then(|(_, changes)| changes.trim_end_matches(['+', '-']).strip_suffix(' '));
    is_total || count.is_some_and(|count| count.trim().parse::<u32>().is_ok())
}
