//! Choosing keywords, from the text and from those that the passages bring.

use std::collections::{HashMap, HashSet};

use meshhost::Passage;

use crate::corpus::{Corpus, MAX_BULLET_CHARS};
use crate::script::{Class, clusters};
use crate::split::head;
use crate::terms::{is_generic, role, terms};

const MAX_KEYWORDS: usize = 10;
const MAX_KEYWORD_CHARS: usize = 40;
/// How many of the text's terms are considered.
const CANDIDATES: usize = 40;
/// How many sentences are consulted to make a word of a bigram, and its most clusters.
const WITNESSES: usize = 16;
const MAX_WORD_CLUSTERS: usize = 10;

/// Gives the keywords, best first. The text and the passages' keywords have an equal say.
pub fn choose(corpus: &Corpus, ranks: &[f32], passages: &[Passage]) -> Vec<String> {
    let own = best_terms(corpus, ranks);
    let brought = passages
        .iter()
        .flat_map(|passage| passage.keywords.iter().take(MAX_KEYWORDS));
    // A child that had one event could not know its footer for one, and took keywords from it.
    let in_footers = footer_terms(corpus);
    let is_from_footer = |word: &str| {
        !in_footers.is_empty() && terms(word).any(|(key, _)| in_footers.contains(&key))
    };
    let brought = tally(
        brought
            .filter(|word| fits(word) && !is_from_footer(word))
            .map(|word| (word.as_str(), 1.0)),
    );
    let scored = tally(relative(&own).chain(relative(&brought)));
    let mut chosen: Vec<String> = Vec::new();
    for (word, _) in scored {
        let word = word.to_lowercase();
        let overlaps = |other: &String| other.contains(&word) || word.contains(other);
        let is_repeat =
            chosen.contains(&word) || (is_unspaced(&word) && chosen.iter().any(overlaps));
        if !is_repeat {
            chosen.push(word);
        }
        if chosen.len() == MAX_KEYWORDS {
            break;
        }
    }
    chosen
}

/// Gives the keys of the terms that only footers have.
fn footer_terms(corpus: &Corpus) -> HashSet<u64> {
    let mut is_in_body = vec![false; corpus.terms.len()];
    for sentence in corpus
        .sentences
        .iter()
        .filter(|sentence| !sentence.is_footer)
    {
        for &(term, _) in &sentence.vector {
            is_in_body[term] = true;
        }
    }
    let only_in_footers = corpus
        .terms
        .iter()
        .zip(is_in_body)
        .filter(|&(_, is_in_body)| !is_in_body);
    only_in_footers
        .flat_map(|(term, _)| terms(term.text))
        .map(|(key, _)| key)
        .collect()
}

fn fits(word: &str) -> bool {
    !word.is_empty() && word.chars().nth(MAX_KEYWORD_CHARS).is_none()
}

fn is_unspaced(word: &str) -> bool {
    clusters(word).all(|cluster| role(cluster) == Class::Unspaced)
}

/// Scales scores, of which the first is the best, to at most 1.
fn relative<'a>(scored: &[(&'a str, f32)]) -> impl Iterator<Item = (&'a str, f32)> {
    scored
        .iter()
        .map(|&(word, score)| (word, score / scored[0].1))
}

/// Sums the scores of the forms of each word, and sorts them, best first.
fn tally<'a>(scored: impl Iterator<Item = (&'a str, f32)>) -> Vec<(&'a str, f32)> {
    let (mut sums, mut index) = (Vec::new(), HashMap::new());
    for (word, score) in scored {
        let keys = terms(word).map(|(key, _)| key);
        // A word with no terms, such as a number, is known by its text.
        let identity = keys.reduce(|all, key| all.rotate_left(7) ^ key).ok_or(word);
        let at = *index.entry(identity).or_insert_with(|| {
            sums.push((word, 0.0_f32));
            sums.len() - 1
        });
        sums[at].1 += score;
    }
    sums.sort_by(|a, b| b.1.total_cmp(&a.1));
    sums
}

/// Scores terms by their weights in sentences, times the roots of their ranks, so
/// that the best sentence does not supply every keyword.
fn best_terms<'a>(corpus: &Corpus<'a>, ranks: &[f32]) -> Vec<(&'a str, f32)> {
    let mut scores = vec![0.0; corpus.terms.len()];
    for (sentence, rank) in corpus
        .sentences
        .iter()
        .zip(ranks)
        .filter(|(sentence, _)| !sentence.is_footer)
    {
        for &(term, weight) in &sentence.vector {
            scores[term] += weight * rank.sqrt();
        }
    }
    for (score, term) in scores.iter_mut().zip(&corpus.terms) {
        // Most such words are English verbs, which name no topic.
        if term.text.ends_with("ed") && !term.text.ends_with("eed") {
            *score /= 2.0;
        }
    }
    let mut best: Vec<usize> = Vec::new();
    for (term, &score) in scores.iter().enumerate() {
        let place = best.partition_point(|&other| scores[other] >= score);
        let text = corpus.terms[term].text;
        if place < CANDIDATES && score > 0.0 && fits(text) && !is_generic(text) {
            best.insert(place, term);
            best.truncate(CANDIDATES);
        }
    }
    let mut words: Vec<(&str, f32)> = Vec::new();
    for term in best {
        let word = widen(corpus, term).unwrap_or(corpus.terms[term].text);
        if words.iter().all(|&(other, _)| other != word) {
            words.push((word, scores[term]));
        }
    }
    words
}

/// Grows a bigram into the word around it: as far as most of its sentences agree.
fn widen<'a>(corpus: &Corpus<'a>, term: usize) -> Option<&'a str> {
    let bigram = Some(corpus.terms[term].text).filter(|text| is_unspaced(text))?;
    let holders = corpus.sentences.iter().filter(|s| {
        s.vector
            .binary_search_by_key(&term, |entry| entry.0)
            .is_ok()
    });
    let texts: Vec<_> = holders
        .take(WITNESSES)
        .map(|s| head(s.text, MAX_BULLET_CHARS))
        .collect();
    let text = *texts.first()?;
    let units: Vec<_> = clusters(text).collect();
    let start = text.find(bigram)?;
    let mut from = units.partition_point(|unit| unit.end <= start);
    let mut to = units.partition_point(|unit| unit.start < start + bigram.len());
    let span = |from: usize, to: usize| &text[units[from].start..units[to - 1].end];
    let agreed = |from, to| {
        let word = span(from, to);
        let count = texts.iter().filter(|text| text.contains(word)).count();
        to - from <= MAX_WORD_CLUSTERS
            && is_unspaced(word)
            && count >= 2
            && count * 4 >= texts.len() * 3
    };
    while from > 0 && agreed(from - 1, to) {
        from -= 1;
    }
    while to < units.len() && agreed(from, to + 1) {
        to += 1;
    }
    Some(span(from, to)).filter(|word| fits(word))
}
