//! Appending events to the journal.

use std::collections::BTreeMap;
use std::time::SystemTime;

use crate::{Code, Context, Result};

const MAX_TEXT_SIZE: usize = 256 << 10;

/// An event for the journal. What is empty is left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Event {
    /// Without one, the host derives it.
    pub id: String,
    /// The conversation or run that it belongs to.
    pub session_id: String,
    /// When it happened, to the millisecond. Without one, the time of the call.
    pub time: Option<SystemTime>,
    /// What kind of event it is.
    pub event_type: String,
    /// Who spoke.
    pub role: String,
    /// What it says.
    pub text: String,
    /// Anything else, as names and values.
    pub metadata: BTreeMap<String, String>,
}

impl Event {
    fn json(&self) -> String {
        let texts = [
            ("event_id", &self.id),
            ("session_id", &self.session_id),
            ("event_type", &self.event_type),
            ("role", &self.role),
            ("text", &self.text),
        ];
        let set = texts.into_iter().filter(|(_, text)| !text.is_empty());
        let mut fields: Vec<_> = set.map(|(name, text)| (name, quoted(text))).collect();
        if let Some(time) = self.time {
            let millis = match time.duration_since(SystemTime::UNIX_EPOCH) {
                Ok(since) => since.as_millis() as i128,
                Err(before) => -(before.duration().as_millis() as i128),
            };
            fields.push(("timestamp_ms", millis.to_string()));
        }
        if !self.metadata.is_empty() {
            let pairs = self.metadata.iter();
            fields.push((
                "metadata",
                object(pairs.map(|(name, text)| (name.as_str(), quoted(text)))),
            ));
        }
        object(fields.into_iter())
    }
}

/// Joins names and their values, which are JSON already.
fn object<'a>(fields: impl Iterator<Item = (&'a str, String)>) -> String {
    let fields: Vec<_> = fields
        .map(|(name, value)| quoted(name) + ":" + &value)
        .collect();
    format!("{{{}}}", fields.join(","))
}

fn quoted(text: &str) -> String {
    let mut json = String::with_capacity(text.len() + 2);
    json.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => json.extend(['\\', c]),
            '\n' => json.push_str("\\n"),
            '\r' => json.push_str("\\r"),
            '\t' => json.push_str("\\t"),
            ..' ' => json.push_str(&format!("\\u{:04x}", u32::from(c))),
            _ => json.push(c),
        }
    }
    json.push('"');
    json
}

impl Context {
    /// Appends an event to the journal when the call commits.
    ///
    /// # Errors
    ///
    /// [`Code::Denied`] without the grant `allow.journal`, [`Code::TooLarge`] for a
    /// text over 256 KiB, and [`Code::Invalid`] for an event that the journal refuses.
    pub fn record(&self, event: &Event) -> Result<(), Code> {
        if event.text.len() > MAX_TEXT_SIZE {
            return Err(Code::TooLarge);
        }
        self.publish_as("journal", "", event.json().as_bytes())
    }
}
