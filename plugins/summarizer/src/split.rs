//! Splitting text into sentences, and cutting those that are long.

use crate::script::{clusters, is_thai};

const ABBREVIATIONS: [&str; 11] = [
    "approx", "cf", "dr", "fig", "jr", "mr", "mrs", "ms", "prof", "st", "vs",
];

/// Thai has a space after clauses and sentences alike. One this many bytes in ends a sentence.
const MIN_THAI_SENTENCE: usize = 90;

/// Gives the sentences, trimmed. None is empty or spans lines.
pub fn sentences(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let sentence;
        text = text.trim_start();
        (sentence, text) = text.split_at(sentence_end(text));
        (!sentence.is_empty()).then(|| sentence.trim_end())
    })
}

fn sentence_end(text: &str) -> usize {
    let mut chars = text.char_indices().peekable();
    while let Some((at, c)) = chars.next() {
        if matches!(c, '\n' | '\r' | '\u{2028}' | '\u{2029}') {
            return at;
        }
        if c == ' '
            && at >= MIN_THAI_SENTENCE
            && text[..at].ends_with(is_thai)
            && text[at + 1..].starts_with(is_thai)
        {
            return at;
        }
        if is_stop(c) {
            while chars
                .next_if(|&(_, c)| is_stop(c) || "\"')]*”’»」』）".contains(c))
                .is_some()
            {}
            let end = chars.peek().map_or(text.len(), |&(end, _)| end);
            // ASCII's stops are also found in numbers, addresses and code.
            let spaced = text[end..].starts_with(char::is_whitespace);
            if !c.is_ascii() || (spaced && !(c == '.' && is_abbreviation(&text[..at]))) {
                return end;
            }
        }
    }
    text.len()
}

pub fn is_stop(c: char) -> bool {
    matches!(
        c,
        '.' | '!' | '?' | '。' | '！' | '？' | '؟' | '۔' | '।' | '॥' | '։' | '።' | '။' | '។'
    )
}

/// Says if a dot after the text marks a short form, an initial or a list's number.
fn is_abbreviation(before: &str) -> bool {
    let word = before.rsplit([' ', '.', '(']).next().unwrap_or_default();
    let mut letters = word.chars();
    let lone = letters.next().is_some_and(char::is_alphabetic) && letters.next().is_none();
    let dotted = before[..before.len() - word.len()].ends_with('.');
    (lone && (dotted || word.starts_with(char::is_uppercase)))
        || (before.len() <= 2 && before.parse::<u8>().is_ok())
        || ABBREVIATIONS
            .iter()
            .any(|short| short.eq_ignore_ascii_case(word))
}

/// Gives the text if it has at most `limit` characters, and otherwise a start that has
/// fewer. That ends with a word if one ends nearby, and keeps marks with their letter.
pub fn head(text: &str, limit: usize) -> &str {
    if text.len() <= limit {
        return text;
    }
    let mut places = text.char_indices().skip(limit - 1);
    let (Some((most, _)), Some((past, _))) = (places.next(), places.next()) else {
        return text;
    };
    let space = text[..past].rfind(' ').filter(|&at| at > most / 4 * 3);
    let whole = || clusters(&text[..past]).last().map(|last| last.start);
    &text[..space.or_else(whole).filter(|&at| at > 0).unwrap_or(most)]
}

/// Cuts a text to `limit` characters, of which the last is then an ellipsis.
pub fn clip(text: &str, limit: usize) -> String {
    match head(text, limit) {
        head if head.len() < text.len() => format!("{}…", head.trim_end()),
        _ => text.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sentences_end_where_a_reader_would_stop() {
        for parts in [
            &[
                "Dr. J. Smith got v1.2, e.g. from a.example/x?y=1. ",
                "He said \"no!\" ",
                "why?",
            ][..],
            &["1. Run x.unwrap()\r\n\n", "2. Wait... ", "Done"],
            &["他说：「好。」", "真的吗？！", "是"],
            &["यह ठीक है। ", "هل أنت بخير؟ ", "כן."],
            &["วันนี้ ฐานข้อมูลหลักล่มเพราะดิสก์เต็มอีกครั้ง ", "เราจึงย้ายเครื่อง"],
        ] {
            let want: Vec<_> = parts.iter().map(|part| part.trim()).collect();
            assert_eq!(sentences(&parts.concat()).collect::<Vec<_>>(), want);
        }
    }

    #[test]
    fn a_cut_spares_words_marks_and_emoji() {
        assert_eq!(clip("ééééé", 5), "ééééé");
        assert_eq!(clip("one two three four", 16), "one two three…");
        assert_eq!(clip("किकिकिकि", 6), "किकि…");
        assert_eq!(clip("👩‍🚀👩‍🚀👩‍🚀", 6), "👩‍🚀…");
        assert_eq!(clip(&"\u{301}".repeat(9), 3), "\u{301}\u{301}…");
    }
}
