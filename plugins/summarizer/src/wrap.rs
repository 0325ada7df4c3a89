//! Telling hard-wrapped prose, whose lines must be joined, from lists and logs, whose lines must not.

use crate::script::{Class, class};
use crate::split::is_stop;

/// Prose is wrapped at a width between these, in columns.
const MIN_WIDTH: usize = 40;
const MAX_WIDTH: usize = 130;
/// A longer line in a paragraph is more likely an unbreakable URL than a sign of a wider margin.
const USUAL_WIDTH: usize = 80;
/// English words that hardly ever end a sentence or a log record.
const CONNECTIVES: [&str; 26] = [
    "a", "an", "and", "are", "as", "at", "be", "because", "but", "by", "for", "from", "if", "into",
    "is", "of", "or", "than", "that", "the", "to", "was", "were", "when", "which", "with",
];
/// Words that may end a sentence, but seldom do at the margin: English, then French, Spanish and German.
const LEADING_WORDS: [&str; 52] = [
    "about", "after", "against", "before", "between", "during", "every", "her", "his", "its", "my",
    "our", "since", "their", "until", "via", "while", "without", "your", "avec", "dans", "de",
    "du", "et", "la", "le", "les", "pour", "une", "vers", "con", "del", "el", "los", "para", "por",
    "una", "beim", "dass", "für", "im", "ins", "nachdem", "oder", "und", "vom", "von", "weil",
    "wegen", "zum", "zur", "zwischen",
];
const DETERMINERS: [&str; 7] = ["a", "an", "the", "our", "your", "their", "its"];
/// After a determiner, these are followed by a noun.
const ADJECTIVES: [&str; 14] = [
    "new", "old", "other", "same", "first", "last", "next", "latest", "previous", "current",
    "whole", "main", "own", "existing",
];
const GERMAN_ARTICLES: [&str; 15] = [
    "der", "die", "das", "dem", "den", "des", "ein", "eine", "einem", "einen", "einer", "im",
    "vom", "zum", "zur",
];
/// Words with which a sentence starts, and a title or a log record seldom does.
const OPENERS: [&str; 31] = [
    "The", "This", "These", "It", "We", "A", "An", "If", "When", "Also", "Our", "They", "There",
    "Because", "Der", "Die", "Das", "Ein", "Eine", "Wir", "Ich", "Es", "Unser", "Unsere",
    "Nachdem", "Weil", "Nous", "Le", "La", "Les", "El",
];
/// A line this wide that starts as a sentence does was probably wrapped, even if no full stop follows.
const PROSE_WIDTH: usize = 55;

/// Appends a paragraph of trimmed lines, with a line break only where a sentence cannot go on.
/// A hanging indent, as in an item of a list, is evidence enough that the lines were wrapped.
/// Each line that results starts with `mark`.
pub fn push_unwrapped(text: &mut String, lines: &[&str], is_hanging: bool, mark: &str) {
    let paragraph = Paragraph::new(lines);
    for (at, line) in lines.iter().enumerate() {
        if text.is_empty() || text.ends_with('\n') {
            text.push_str(mark);
        }
        text.push_str(line);
        match lines
            .get(at + 1)
            .filter(|next| is_hanging || paragraph.joins(line, next))
        {
            Some(next) if line.ends_with(is_unspaced) && next.starts_with(is_unspaced) => {}
            Some(_) => text.push(' '),
            None => text.push('\n'),
        }
    }
}

/// What the lines of a paragraph show as a whole.
struct Paragraph {
    margin: usize,
    /// Most lines reach the margin. The records of a log are ragged.
    is_filled: bool,
    /// Enough lines have the punctuation or the connectives of prose.
    has_sentences: bool,
    /// A few lines that start with a capital may be one sentence that lacks its full stop.
    may_be_one_sentence: bool,
    /// The first line is wide, and starts as a sentence does.
    opens_as_prose: bool,
    /// The first lines all start with a capitalized word, which wrapping seldom does by chance.
    is_list: bool,
}

impl Paragraph {
    fn new(lines: &[&str]) -> Self {
        let widest = lines.iter().map(|line| columns(line)).max().unwrap_or(0);
        let margin = widest.min(USUAL_WIDTH);
        let is_ragged =
            |pair: &&[&str]| !is_full(pair[0], pair[1], margin) && !ends_sentence(pair[0]);
        let is_prose =
            |line: &&&str| is_unfinished(line) || ends_sentence(line) || has_inner_stop(line);
        Paragraph {
            margin,
            is_filled: lines.windows(2).filter(is_ragged).count() * 3 <= lines.len(),
            has_sentences: lines.iter().filter(is_prose).count() * 4 >= lines.len(),
            may_be_one_sentence: lines.len() <= 3
                && lines.first().is_some_and(|line| is_capitalized(line)),
            opens_as_prose: lines.first().is_some_and(|line| {
                (starts_sentence(line) || first_word(line) == "I") && columns(line) >= PROSE_WIDTH
            }),
            is_list: lines.len() > 2 && lines.iter().take(4).all(|line| is_capitalized(line)),
        }
    }

    fn joins(&self, line: &str, next: &str) -> bool {
        if is_unfinished(line) {
            return true;
        }
        let continues = if next.starts_with(char::is_lowercase) {
            self.has_sentences || self.may_be_one_sentence || self.opens_as_prose
        } else {
            // A capital may start a name or a new record. The words and stops around it tell which.
            let is_prose = (self.has_sentences && !self.is_list)
                || (self.opens_as_prose && !starts_record(next));
            (is_prose || awaits_noun(line)) && !starts_sentence(next)
        };
        continues && self.is_filled && is_full(line, next, self.margin) && !starts_alike(line, next)
    }
}

/// Says if the next line's first word would have come near the margin. People who wrap by hand stop short of it.
fn is_full(line: &str, next: &str, margin: usize) -> bool {
    let word = next
        .split(|c| c == ' ' || is_unspaced(c))
        .next()
        .unwrap_or_default();
    let reach = columns(line) + 1 + columns(word);
    columns(line) <= MAX_WIDTH && reach >= MIN_WIDTH && reach * 4 >= margin * 3
}

/// Says if a sentence cannot end with the line.
pub fn is_unfinished(line: &str) -> bool {
    line.ends_with([',', '，', '、'])
        || line
            .rsplit_once(' ')
            .is_some_and(|(_, last)| CONNECTIVES.contains(&last))
}

/// Says if the line ends as "to the new" and "auf das neue" do.
fn awaits_noun(line: &str) -> bool {
    let mut words = line.rsplit(' ');
    let last = words.next().unwrap_or_default();
    let before = words.next().unwrap_or_default();
    // German nouns have capitals, so a small word after an article is an adjective.
    let is_german_adjective =
        GERMAN_ARTICLES.contains(&before) && last.chars().all(char::is_lowercase);
    LEADING_WORDS.contains(&last)
        || GERMAN_ARTICLES.contains(&last)
        || is_german_adjective
        || (DETERMINERS.contains(&before) && ADJECTIVES.contains(&last))
}

/// Says if it starts like "Restarted the job" or "Status: open".
fn starts_record(line: &str) -> bool {
    ["ed", "ing", ":"]
        .iter()
        .any(|ending| first_word(line).ends_with(ending))
}

fn has_inner_stop(line: &str) -> bool {
    let is_stop_at = |part: &[u8]| matches!(part, [b'a'..=b'z', b'.', b' ']);
    line.as_bytes().windows(3).any(is_stop_at) || line.contains('。')
}

/// An ellipsis, as in "Connecting...", marks a log record rather than prose.
fn ends_sentence(line: &str) -> bool {
    line.trim_end_matches(['"', '\'', ')']).ends_with(is_stop) && !line.ends_with("...")
}

fn starts_sentence(line: &str) -> bool {
    OPENERS.contains(&first_word(line))
}

fn is_capitalized(line: &str) -> bool {
    let mut chars = line.chars();
    chars.next().is_some_and(char::is_uppercase) && !chars.next().is_some_and(char::is_uppercase)
}

/// Records of one kind start with the same word, or each with a key.
/// Lines of prose start alike mostly with words such as "the".
fn starts_alike(line: &str, next: &str) -> bool {
    let (first, second) = (first_word(line), first_word(next));
    (first == second && !CONNECTIVES.contains(&first))
        || (first.ends_with(':') && second.ends_with(':'))
}

fn first_word(line: &str) -> &str {
    line.split(' ').next().unwrap_or_default()
}

fn is_unspaced(c: char) -> bool {
    !c.is_ascii() && (class(c) == Class::Unspaced || matches!(c, '，' | '、' | '。'))
}

/// Gives the width on a terminal, or just past the widest margin if it is more than that.
fn columns(line: &str) -> usize {
    let width = |c| if c >= '\u{2e80}' { 2 } else { 1 };
    line.chars().take(MAX_WIDTH + 1).map(width).sum()
}
