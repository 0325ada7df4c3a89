//! Ranking sentences, and picking the best.

use crate::corpus::{Corpus, Sentence};

const DAMPING: f32 = 0.85;
const ROUNDS: usize = 20;
/// A sentence with fewer terms than this counts for less.
const FULL_TERMS: usize = 6;
/// A sentence whose similarities sum to less than this is weakly linked.
const FULL_DEGREE: f32 = 0.5;
/// A sentence at least this like one that was picked says the same.
const DUPLICATE: f32 = 0.7;

/// Gives each sentence's continuous LexRank: PageRank over cosine similarities, with
/// a bias to sentences that are repeated and away from those that are short.
pub fn lexrank(corpus: &Corpus) -> Vec<f32> {
    let sentences = &corpus.sentences;
    let prior = |s: &Sentence| substance(s) * (1.0 + (s.passages.len() as f32).ln());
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
        .map(|(rank, s)| rank * substance(s))
        .collect()
}

fn substance(sentence: &Sentence) -> f32 {
    sentence.vector.len().min(FULL_TERMS) as f32 / FULL_TERMS as f32
}

/// Gives each sentence the sum of the others' values, each times its similarity.
/// It sums by term and never builds the graph, so it takes linear time.
fn spread(corpus: &Corpus, values: &[f32]) -> Vec<f32> {
    let mut sums = vec![0.0; corpus.terms.len()];
    let valued = corpus.sentences.iter().zip(values);
    for (sentence, value) in valued.clone() {
        for &(term, weight) in &sentence.vector {
            sums[term] += weight * value;
        }
    }
    let gather = |(sentence, value): (&Sentence, &f32)| {
        let others = |&(term, weight): &(usize, f32)| weight * (sums[term] - weight * value);
        sentence.vector.iter().map(others).sum()
    };
    valued.map(gather).collect()
}

/// Gives up to `most` indexes of sentences, best first. Each pick lowers the scores of
/// those like it. One with no terms is picked only if there is nothing else.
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
            !vector.is_empty() && *likeness < DUPLICATE
        });
    }
    picks
}
