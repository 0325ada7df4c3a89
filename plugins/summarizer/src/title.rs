//! Choosing a title among the bullets.

use crate::corpus::{Corpus, MAX_BULLET_CHARS, Sentence};
use crate::split::{clip, head, is_stop};
use crate::{level, reference};

const MAX_TITLE_CHARS: usize = 80;

/// Gives the best of the picks that reads well alone.
pub fn choose(corpus: &Corpus, ranks: &[f32], picks: &[usize], is_segment: bool) -> String {
    // Above a segment, a lone commit shows by the full stops of its body.
    let has_body = corpus
        .sentences
        .get(1)
        .is_some_and(|second| second.text.ends_with(is_stop));
    let is_one_event = corpus.is_one_document() && (is_segment || has_body);
    let scored = picks.iter().map(|&pick| {
        let sentence = &corpus.sentences[pick];
        let title = as_title(sentence.text);
        (ranks[pick] * fitness(sentence, &title, is_one_event), title)
    });
    let best = scored.min_by(|a, b| b.0.total_cmp(&a.0));
    best.map(|(_, title)| clip(&title, MAX_TITLE_CHARS))
        .unwrap_or_default()
}

fn fitness(sentence: &Sentence, title: &str, is_one_event: bool) -> f32 {
    let mut fitness = 1.0;
    // A commit's subject or a heading was written as a title, if only for its own event.
    if sentence.is_lead
        && !sentence
            .text
            .ends_with(|c| is_stop(c) || c == ':' || c == ',')
    {
        fitness *= if is_one_event { 6.0 } else { 1.5 };
    }
    if title.chars().nth(MAX_TITLE_CHARS).is_some() {
        fitness *= 0.6;
    }
    if reference::around(head(sentence.text, MAX_BULLET_CHARS))
        .nth(1)
        .is_some()
    {
        fitness *= 0.7;
    }
    fitness
}

/// Drops the label, markers, the full stop and references, of which one inside the sentence leaves an ellipsis.
fn as_title(sentence: &str) -> String {
    let (_, text) = level::split_label(head(sentence, MAX_BULLET_CHARS));
    let mut title = String::new();
    for (at, piece) in reference::around(text).enumerate() {
        if at > 0 {
            title.push('…');
        }
        title.push_str(piece);
    }
    let mut bare = title.trim_start_matches(['#', '*', '-', '>', '•', '…', ' ']);
    loop {
        let shorter = bare.trim_end_matches(['.', '。', '।', ':', ',', '…', ' ']);
        let shorter = shorter
            .strip_suffix("(…)")
            .or(shorter.strip_suffix("<…>"))
            .unwrap_or(shorter);
        if shorter.len() == bare.len() {
            break;
        }
        bare = shorter;
    }
    if bare.is_empty() { sentence } else { bare }.into()
}
