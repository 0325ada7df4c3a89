//! The distinct sentences of a request, as TF-IDF vectors.

use std::collections::HashMap;

use meshhost::Passage;

use crate::split::{head, sentences};
use crate::terms::terms;

pub const MAX_BULLET_CHARS: usize = 300;

// These two bound the time and memory of ranking.
const MAX_PIECES: usize = 4000;
const MAX_PIECE_TERMS: usize = 96;

#[derive(Default)]
pub struct Corpus<'a> {
    /// In order of first appearance, as are the terms.
    pub sentences: Vec<Sentence<'a>>,
    pub terms: Vec<Term<'a>>,
}

pub struct Sentence<'a> {
    /// It runs to the sentence's end, though the vector covers only a bullet's length.
    pub text: &'a str,
    /// False for a later piece of a long sentence, which shapes ranks and keywords but is no bullet.
    pub quotable: bool,
    /// The indexes of those that have it.
    pub passages: Vec<usize>,
    /// Indexes of terms, in order, with weights whose squares sum to 1.
    pub vector: Vec<(usize, f32)>,
}

pub struct Term<'a> {
    /// As first written.
    pub text: &'a str,
    /// How many have it.
    pub sentences: usize,
}

/// A bullet's length of a sentence.
struct Piece<'a> {
    text: &'a str,
    /// The whole sentence, if this is its start.
    opens: Option<&'a str>,
}

impl<'a> Corpus<'a> {
    pub fn new(passages: &'a [Passage]) -> Self {
        let mut corpus = Corpus::default();
        let (mut sentence_at, mut term_at) = (HashMap::new(), HashMap::new());
        for (passage, piece) in sample(passages) {
            let at = *sentence_at
                .entry((piece.text, piece.opens.is_some()))
                .or_insert_with(|| corpus.add(&piece, &mut term_at));
            let sources = &mut corpus.sentences[at].passages;
            if sources.last() != Some(&passage) {
                sources.push(passage);
            }
        }
        corpus.weigh();
        corpus
    }

    /// Adds a sentence whose vector holds counts, and gives its index.
    fn add(&mut self, piece: &Piece<'a>, term_at: &mut HashMap<u64, usize>) -> usize {
        let index = |(key, text)| {
            *term_at.entry(key).or_insert_with(|| {
                self.terms.push(Term { text, sentences: 0 });
                self.terms.len() - 1
            })
        };
        let mut found: Vec<_> = terms(piece.text).take(MAX_PIECE_TERMS).map(index).collect();
        found.sort_unstable();
        let counts = found.chunk_by(|a, b| a == b).map(|run| {
            self.terms[run[0]].sentences += 1;
            (run[0], run.len() as f32)
        });
        self.sentences.push(Sentence {
            text: piece.opens.unwrap_or(piece.text),
            quotable: piece.opens.is_some(),
            passages: Vec::new(),
            vector: counts.collect(),
        });
        self.sentences.len() - 1
    }

    fn weigh(&mut self) {
        let total = self.sentences.len() as f32;
        for Sentence { vector, .. } in &mut self.sentences {
            for (term, weight) in vector.iter_mut() {
                *weight = weight.sqrt() * (1.0 + total / self.terms[*term].sentences as f32).ln();
            }
            let length = vector
                .iter()
                .map(|(_, weight)| weight * weight)
                .sum::<f32>()
                .sqrt();
            vector.iter_mut().for_each(|(_, weight)| *weight /= length);
        }
    }
}

fn pieces(text: &str) -> impl Iterator<Item = Piece<'_>> {
    sentences(text).flat_map(|sentence| {
        let (mut rest, mut opens) = (sentence, Some(sentence));
        std::iter::from_fn(move || {
            let text = head(rest, MAX_BULLET_CHARS);
            rest = &rest[text.len()..];
            (!text.is_empty()).then(|| Piece {
                text,
                opens: opens.take(),
            })
        })
    })
}

/// Gives the pieces, each after its passage's index. If they are too many, the longest
/// passages are thinned evenly. Every passage keeps its first.
fn sample(passages: &[Passage]) -> impl Iterator<Item = (usize, Piece<'_>)> {
    let counts: Vec<_> = passages
        .iter()
        .map(|passage| pieces(&passage.text).count())
        .collect();
    let quota = quota(counts.clone());
    passages
        .iter()
        .zip(counts)
        .enumerate()
        .flat_map(move |(at, (passage, count))| {
            let kept = pieces(&passage.text).step_by(count.div_ceil(quota).max(1));
            kept.map(move |piece| (at, piece))
        })
}

/// Gives how many pieces any one passage may keep.
fn quota(mut counts: Vec<usize>) -> usize {
    counts.sort_unstable();
    let mut room = MAX_PIECES;
    for (at, &count) in counts.iter().enumerate() {
        let share = room / (counts.len() - at);
        if count > share {
            return share.max(1);
        }
        room -= count;
    }
    MAX_PIECES
}
