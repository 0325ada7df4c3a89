//! Ranking sentences, and picking the best.

use crate::corpus::{Corpus, MAX_BULLET_CHARS, Sentence};
use crate::split::head;
use crate::{level, reference};

const DAMPING: f32 = 0.85;
const ROUNDS: usize = 20;
/// A sentence with fewer terms than this counts for less.
const FULL_TERMS: usize = 6;
/// A sentence whose similarities sum to less than this is weakly linked.
const FULL_DEGREE: f32 = 0.5;
/// A sentence at least this like one that was picked says the same.
const DUPLICATE: f32 = 0.7;
/// How much of a similarity counts between sentences of one document. Those are bound to
/// share words, so at full weight the wordiest event would pass for the main topic.
const SAME_DOCUMENT: f32 = 0.2;
/// A sentence that starts with one of these leans on the one before it.
const BACK_REFERENCES: [&str; 16] = [
    "this",
    "that",
    "these",
    "those",
    "it",
    "its",
    "they",
    "he",
    "she",
    "also",
    "and",
    "but",
    "so",
    "however",
    "instead",
    "otherwise",
];

/// Gives each sentence's continuous LexRank: PageRank over cosine similarities, with
/// a bias to sentences that are repeated or prominent, and away from those that are short.
pub fn lexrank(corpus: &Corpus) -> Vec<f32> {
    let sentences = &corpus.sentences;
    let prior =
        |s: &Sentence| substance(s) * prominence(s) * (1.0 + (s.passages.len() as f32).ln());
    let priors: Vec<_> = sentences.iter().map(prior).collect();
    let degrees = spread(corpus, &vec![1.0; sentences.len()]);
    let mut ranks = priors.clone();
    for _ in 0..ROUNDS {
        // A sentence with weak links passes on only part of its rank, or two
        // strays that share a word would rank with the main topic.
        let shares: Vec<_> = ranks
            .iter()
            .zip(&degrees)
            .map(|(rank, degree)| rank / degree.max(FULL_DEGREE))
            .collect();
        for ((rank, prior), received) in ranks.iter_mut().zip(&priors).zip(spread(corpus, &shares))
        {
            *rank = (1.0 - DAMPING) * prior + DAMPING * received;
        }
    }
    ranks
        .iter()
        .zip(sentences)
        .map(|(rank, s)| rank * substance(s) * prominence(s))
        .collect()
}

fn substance(sentence: &Sentence) -> f32 {
    sentence.vector.len().min(FULL_TERMS) as f32 / FULL_TERMS as f32
}

/// Weighs a sentence by its place in its document, the level of its log record, and whether it reads well alone.
fn prominence(sentence: &Sentence) -> f32 {
    let place = match (sentence.is_footer, sentence.is_lead) {
        (true, _) => 0.001,
        (_, true) => 1.0,
        _ => 0.7,
    };
    let severity = match level::split_label(sentence.text).0 {
        "" => 1.0,
        level::WARNING => 4.0,
        _ => 8.0,
    };
    let first = sentence
        .text
        .split(|c: char| !c.is_alphanumeric())
        .next()
        .unwrap_or_default();
    let leans_back = BACK_REFERENCES
        .iter()
        .any(|word| word.eq_ignore_ascii_case(first));
    place * severity * if leans_back { 0.6 } else { 1.0 }
}

/// Gives each sentence the sum of the others' values, each times its similarity.
/// It sums by term and never builds the graph, so it takes linear time.
fn spread(corpus: &Corpus, values: &[f32]) -> Vec<f32> {
    let mut sums = vec![0.0; corpus.terms.len()];
    add_by_term(&mut sums, &corpus.sentences, values);
    let discount = if corpus.is_one_document() {
        0.0
    } else {
        1.0 - SAME_DOCUMENT
    };
    let mut own_sums = vec![0.0; corpus.terms.len()];
    let mut received = Vec::with_capacity(values.len());
    for document in corpus.sentences.chunk_by(|a, b| a.document == b.document) {
        let values = &values[received.len()..];
        add_by_term(&mut own_sums, document, values);
        for (sentence, value) in document.iter().zip(values) {
            let others = |&(term, weight): &(usize, f32)| {
                let own = weight * value;
                weight * (sums[term] - own - discount * (own_sums[term] - own))
            };
            received.push(sentence.vector.iter().map(others).sum());
        }
        for &(term, _) in document.iter().flat_map(|sentence| &sentence.vector) {
            own_sums[term] = 0.0;
        }
    }
    received
}

fn add_by_term(sums: &mut [f32], sentences: &[Sentence], values: &[f32]) {
    for (sentence, value) in sentences.iter().zip(values) {
        for &(term, weight) in &sentence.vector {
            sums[term] += weight * value;
        }
    }
}

/// "https://db.internal is not up" has no terms, and neither has an error that is only an id.
fn says_something(sentence: &Sentence) -> bool {
    let text = head(sentence.text, MAX_BULLET_CHARS);
    !sentence.vector.is_empty()
        || !level::split_label(text).0.is_empty()
        || (!sentence.is_footer && reference::around(text).nth(1).is_some())
}

/// Gives up to `most` indexes of sentences, best first. Each pick lowers the scores of
/// those like it. One that says nothing is picked only if there is nothing else.
pub fn pick(corpus: &Corpus, ranks: &[f32], most: usize) -> Vec<usize> {
    let sentences = &corpus.sentences;
    // Each has its greatest similarity to a pick.
    let mut left: Vec<_> = (0..sentences.len())
        .filter(|&at| sentences[at].quotable)
        .map(|at| (at, 0.0))
        .collect();
    let score = |&(at, likeness): &(usize, f32)| ranks[at] * (1.0 - likeness);
    let mut picks = Vec::new();
    while picks.len() < most {
        let Some(&(best, _)) = left.iter().min_by(|a, b| score(b).total_cmp(&score(a))) else {
            break;
        };
        picks.push(best);
        let mut weights = vec![0.0; corpus.terms.len()];
        for &(term, weight) in &sentences[best].vector {
            weights[term] = weight;
        }
        left.retain_mut(|(at, likeness)| {
            let vector = &sentences[*at].vector;
            *likeness = likeness.max(
                vector
                    .iter()
                    .map(|&(term, weight)| weight * weights[term])
                    .sum(),
            );
            *at != best && says_something(&sentences[*at]) && *likeness < DUPLICATE
        });
    }
    picks
}
