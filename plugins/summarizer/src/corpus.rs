//! The distinct sentences of a request, as TF-IDF vectors.

use std::collections::HashMap;

use crate::boilerplate::is_doubtful;
use crate::level::split_label;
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
    /// Whether it is the first sentence of a document, such as the subject of a commit.
    pub is_lead: bool,
    /// Whether it recurs at the end of documents that start differently, as a signature does,
    /// or is on a line that resembles boilerplate.
    pub is_footer: bool,
    /// The first document that has it.
    pub document: usize,
    /// The indexes of the passages that have it.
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
    /// The line of content that it is part of.
    line: &'a str,
}

impl<'a> Corpus<'a> {
    /// Takes the content of each passage, and the number of its document.
    pub fn new(passages: &'a [String], documents: &[usize]) -> Self {
        let mut corpus = Corpus::default();
        let (mut sentence_at, mut term_at) = (HashMap::new(), HashMap::new());
        let mut occurrences = Vec::new();
        for (passage, piece) in sample(passages) {
            let document = documents[passage];
            let at = *sentence_at
                .entry((piece.text, piece.opens.is_some()))
                .or_insert_with(|| corpus.add(&piece, document, &mut term_at));
            occurrences.push((document, at));
            let sources = &mut corpus.sentences[at].passages;
            if sources.last() != Some(&passage) {
                sources.push(passage);
            }
        }
        corpus.mark_leads_and_footers(&occurrences);
        corpus.weigh();
        corpus
    }

    pub fn is_one_document(&self) -> bool {
        self.sentences.first().map(|first| first.document)
            == self.sentences.last().map(|last| last.document)
    }

    /// Adds a sentence whose vector holds counts, and gives its index.
    fn add(
        &mut self,
        piece: &Piece<'a>,
        document: usize,
        term_at: &mut HashMap<u64, usize>,
    ) -> usize {
        let index = |(key, text)| {
            *term_at.entry(key).or_insert_with(|| {
                self.terms.push(Term { text, sentences: 0 });
                self.terms.len() - 1
            })
        };
        let (_, text) = split_label(piece.text);
        let mut found: Vec<_> = terms(text).take(MAX_PIECE_TERMS).map(index).collect();
        found.sort_unstable();
        let counts = found.chunk_by(|a, b| a == b).map(|run| {
            self.terms[run[0]].sentences += 1;
            (run[0], run.len() as f32)
        });
        self.sentences.push(Sentence {
            text: piece.opens.unwrap_or(piece.text),
            quotable: piece.opens.is_some(),
            is_lead: false,
            is_footer: is_doubtful(head(piece.line, MAX_BULLET_CHARS)),
            document,
            passages: Vec::new(),
            vector: counts.collect(),
        });
        self.sentences.len() - 1
    }

    /// Takes the document and the sentence of each piece, in order.
    fn mark_leads_and_footers(&mut self, occurrences: &[(usize, usize)]) {
        let documents = || occurrences.chunk_by(|a, b| a.0 == b.0);
        let mut first_lead = vec![None; self.sentences.len()];
        let mut follows_several_leads = vec![false; self.sentences.len()];
        for document in documents() {
            let (_, lead) = document[0];
            self.sentences[lead].is_lead = true;
            for &(_, at) in &document[1..] {
                follows_several_leads[at] |= *first_lead[at].get_or_insert(lead) != lead;
            }
        }
        // A footer is followed by nothing but footers, wherever it occurs.
        let mut is_in_body = vec![false; self.sentences.len()];
        for document in documents() {
            let last = document
                .iter()
                .rposition(|&(_, at)| !follows_several_leads[at]);
            for &(_, at) in &document[..=last.unwrap_or(0)] {
                is_in_body[at] = true;
            }
        }
        for (sentence, is_in_body) in self.sentences.iter_mut().zip(is_in_body) {
            // A recurring error is news, wherever it stands.
            sentence.is_footer |= !is_in_body && split_label(sentence.text).0.is_empty();
        }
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
    let by_line = text
        .lines()
        .flat_map(|line| sentences(line).map(move |sentence| (line, sentence)));
    by_line.flat_map(|(line, sentence)| {
        let (mut rest, mut opens) = (sentence, Some(sentence));
        std::iter::from_fn(move || {
            let text = head(rest, MAX_BULLET_CHARS);
            rest = &rest[text.len()..];
            (!text.is_empty()).then(|| Piece {
                text,
                opens: opens.take(),
                line,
            })
        })
    })
}

/// Gives the pieces, each after its passage's index. If they are too many, the longest
/// passages are thinned evenly. Every passage keeps its first.
fn sample(passages: &[String]) -> impl Iterator<Item = (usize, Piece<'_>)> {
    let counts: Vec<_> = passages
        .iter()
        .map(|passage| pieces(passage).count())
        .collect();
    let quota = quota(counts.clone());
    passages
        .iter()
        .zip(counts)
        .enumerate()
        .flat_map(move |(at, (passage, count))| {
            let kept = pieces(passage).step_by(count.div_ceil(quota).max(1));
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
