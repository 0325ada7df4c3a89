//! The stock summarizer. It is extractive: it ranks the sentences of the passages
//! by LexRank over TF-IDF, and picks the best that do not repeat each other. The
//! same request always gives the same summary.

#![forbid(unsafe_code)]

mod corpus;
mod keywords;
mod rank;
mod script;
mod split;
mod stopwords;
mod terms;
#[cfg(test)]
mod tests;

use meshhost::{Bullet, Plugin, Summary, SummaryRequest};

use corpus::{Corpus, MAX_BULLET_CHARS};

const MAX_TITLE_CHARS: usize = 80;

meshhost::export!(plugin);

fn plugin() -> Plugin {
    Plugin::new().on_summarize(|_, request| Ok(summarize(&request)))
}

fn summarize(SummaryRequest { level, passages }: &SummaryRequest) -> Summary {
    let corpus = Corpus::new(passages);
    let ranks = rank::lexrank(&corpus);
    let mut picks = rank::pick(&corpus, &ranks, if level == "segment" { 5 } else { 7 });
    let title = picks
        .first()
        .map(|&best| title(corpus.sentences[best].text));
    picks.sort_unstable();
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
        title: title.unwrap_or_default(),
        bullets: bullets.collect(),
        keywords: keywords::choose(&corpus, &ranks, passages),
    }
}

/// Drops list and heading markers, and the full stop.
fn title(sentence: &str) -> String {
    let bare = sentence
        .trim_start_matches(['#', '*', '-', '>', '•', ' '])
        .trim_end_matches(['.', '。', '।', ':']);
    split::clip(
        if bare.is_empty() { sentence } else { bare },
        MAX_TITLE_CHARS,
    )
}
