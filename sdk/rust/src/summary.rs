//! Summarizing the journal.

use std::time::SystemTime;

use crate::abi::Callback;
use crate::record::record;
use crate::{Context, Plugin, Result};

/// An event, or one bullet of a summary of a shorter period.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Passage {
    /// What a [`Bullet`] cites it by.
    pub id: String,
    /// When it happened.
    pub time: SystemTime,
    /// The event's role.
    pub role: String,
    /// What it says.
    pub text: String,
    /// The keywords of the summary that it is from.
    pub keywords: Vec<String>,
}

record!(Passage {
    id,
    time,
    role,
    text,
    keywords
});

/// A period to summarize.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SummaryRequest {
    /// `segment`, whose passages are events, or `day`, `week`, `month` or `year`.
    pub level: String,
    /// What the period holds.
    pub passages: Vec<Passage>,
}

record!(SummaryRequest { level, passages });

/// One point of a [`Summary`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bullet {
    /// The point.
    pub text: String,
    /// The ids of the passages behind it.
    pub sources: Vec<String>,
}

record!(Bullet { text, sources });

/// What a period comes to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// One line.
    pub title: String,
    /// The main points.
    pub bullets: Vec<Bullet>,
    /// What the period is about.
    pub keywords: Vec<String>,
}

record!(Summary {
    title,
    bullets,
    keywords
});

impl Plugin {
    /// Registers what writes the journal's summaries. It has the pool's config
    /// and grants, and no state. A summary that fails is tried again under the
    /// pool's retry policy.
    pub fn on_summarize(
        self,
        f: impl Fn(&Context, SummaryRequest) -> Result<Summary> + 'static,
    ) -> Self {
        self.on(Callback::Summarize, f)
    }
}
