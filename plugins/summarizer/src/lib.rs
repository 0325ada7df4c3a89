//! The stock summarizer. It is extractive: it reduces the passages to their content,
//! ranks the sentences by LexRank over TF-IDF, and picks the best that do not repeat
//! each other. The same request always gives the same summary.

#![forbid(unsafe_code)]

mod boilerplate;
mod content;
mod corpus;
mod escape;
mod keywords;
mod level;
mod notice;
mod prefix;
mod rank;
mod reference;
mod script;
mod split;
mod stopwords;
mod structured;
mod terms;
#[cfg(test)]
mod tests;
mod title;
mod wrap;

use meshhost::{Bullet, Passage, Plugin, Summary, SummaryRequest};

use corpus::{Corpus, MAX_BULLET_CHARS};

meshhost::export!(plugin);

fn plugin() -> Plugin {
    Plugin::new().on_summarize(|_, request| Ok(summarize(&request)))
}

fn summarize(SummaryRequest { level, passages }: &SummaryRequest) -> Summary {
    let is_segment = level == "segment";
    let mut texts: Vec<_> = passages
        .iter()
        .map(|passage| content::content(&passage.text))
        .collect();
    let has_content = texts.iter().any(|text| !text.trim().is_empty());
    if !has_content {
        texts = passages
            .iter()
            .map(|passage| content::first_line(&passage.text))
            .collect();
    }
    let corpus = Corpus::new(&texts, &documents(passages, is_segment));
    let ranks = rank::lexrank(&corpus);
    let mut picks = rank::pick(&corpus, &ranks, if is_segment { 5 } else { 7 });
    let title = title::choose(&corpus, &ranks, &picks, is_segment);
    // A footer goes last, so that the period above knows it for one too.
    picks.sort_unstable_by_key(|&pick| (corpus.sentences[pick].is_footer, pick));
    let bullets = picks.iter().map(|&pick| {
        let sentence = &corpus.sentences[pick];
        Bullet {
            text: split::clip(sentence.text, MAX_BULLET_CHARS),
            sources: sentence
                .passages
                .iter()
                .map(|&at| passages[at].id.clone())
                .collect(),
        }
    });
    Summary {
        title,
        bullets: bullets.collect(),
        keywords: if has_content {
            keywords::choose(&corpus, &ranks, passages)
        } else {
            Vec::new()
        },
    }
}

/// Numbers each passage by its document: an event, or the summary whose bullet it is.
/// The bullets of one summary come together, and have the same time.
fn documents(passages: &[Passage], is_segment: bool) -> Vec<usize> {
    let runs = passages.chunk_by(|a, b| !is_segment && a.time == b.time);
    runs.enumerate()
        .flat_map(|(document, run)| run.iter().map(move |_| document))
        .collect()
}
