//! What a callback sends, publishes and sets, held until it commits.

use std::collections::BTreeMap;

use super::Host;
use super::limits::{MAX_CALL_KEY_SIZE, MAX_MESSAGE_SIZE, MAX_NAME_SIZE, MAX_TIMER_PAYLOAD};
use crate::{Code, Outgoing, Publication, Timer};

#[derive(Default)]
pub struct Effects {
    sent: Vec<Outgoing>,
    published: Vec<Publication>,
    /// `None` cancels.
    timers: BTreeMap<String, Option<Timer>>,
}

impl Effects {
    pub fn send(&mut self, message: Outgoing) -> Result<(), Code> {
        fits(message.topic.as_bytes(), MAX_NAME_SIZE)?;
        fits(&message.key, MAX_CALL_KEY_SIZE)?;
        fits(&message.body, MAX_MESSAGE_SIZE)?;
        self.sent.push(message);
        Ok(())
    }

    pub fn publish(&mut self, publication: Publication) -> Result<(), Code> {
        if !well_named(&publication) {
            return Err(Code::Invalid);
        }
        fits(&publication.body, MAX_MESSAGE_SIZE)?;
        self.published.push(publication);
        Ok(())
    }

    pub fn set_timer(&mut self, timer: Timer) -> Result<(), Code> {
        fits(timer.name.as_bytes(), MAX_NAME_SIZE)?;
        fits(&timer.payload, MAX_TIMER_PAYLOAD)?;
        self.timers.insert(timer.name.clone(), Some(timer));
        Ok(())
    }

    pub fn cancel_timer(&mut self, name: &str) {
        self.timers.insert(name.into(), None);
    }

    pub fn commit(self, host: &mut Host) {
        host.sent.extend(self.sent);
        host.published.extend(self.published);
        for (name, timer) in self.timers {
            match timer {
                Some(timer) => host.timers.insert(name, timer),
                None => host.timers.remove(&name),
            };
        }
    }
}

fn fits(bytes: &[u8], limit: usize) -> Result<(), Code> {
    (bytes.len() <= limit).then_some(()).ok_or(Code::TooLarge)
}

fn well_named(Publication { kind, name, .. }: &Publication) -> bool {
    if kind == "journal" {
        return name.is_empty();
    }
    let allowed = |(at, c): (usize, char)| match kind.as_str() {
        "stream" => c.is_ascii_alphanumeric() || (at > 0 && "._-".contains(c)),
        _ => !c.is_control(),
    };
    (1..=MAX_NAME_SIZE).contains(&name.len()) && name.char_indices().all(allowed)
}
