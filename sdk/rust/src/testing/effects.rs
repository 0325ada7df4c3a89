//! What a callback sends, publishes and sets, held until it commits.

use std::collections::BTreeMap;

use super::Host;
use super::limits::{MAX_MESSAGE_SIZE, MAX_NAME_SIZE, MAX_TIMER_PAYLOAD_SIZE};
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
        fits(&message.body, MAX_MESSAGE_SIZE)?;
        self.sent.push(message);
        Ok(())
    }

    pub fn publish(&mut self, publication: Publication) -> Result<(), Code> {
        check_name(&publication.name)?;
        fits(&publication.body, MAX_MESSAGE_SIZE)?;
        self.published.push(publication);
        Ok(())
    }

    pub fn set_timer(&mut self, timer: Timer) -> Result<(), Code> {
        check_name(&timer.name)?;
        fits(&timer.payload, MAX_TIMER_PAYLOAD_SIZE)?;
        self.timers.insert(timer.name.clone(), Some(timer));
        Ok(())
    }

    pub fn cancel_timer(&mut self, name: &str) -> Result<(), Code> {
        check_name(name)?;
        self.timers.insert(name.into(), None);
        Ok(())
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

fn check_name(name: &str) -> Result<(), Code> {
    if name.is_empty() {
        return Err(Code::Invalid);
    }
    fits(name.as_bytes(), MAX_NAME_SIZE)
}
