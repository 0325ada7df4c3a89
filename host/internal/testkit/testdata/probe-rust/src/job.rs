//! A job, a summarizer and a method that records events.

use meshhost::{Context, Event, Job, More, Plugin, Result, Summary};

use crate::{number, text, words};

/// With the input `steps N` it takes that many.
fn job(c: &Context, job: Job) -> Result<&'static str> {
    let runs = number(&c.get("runs").unwrap_or_default()) + 1;
    c.put("runs", runs.to_string());
    let taken = number(&job.checkpoint) + 1;
    match words(&job.input) {
        [b"steps", steps, _] if taken < number(steps) => Err(More(taken.to_string().into()).into()),
        _ => Ok(""),
    }
}

pub fn register(plugin: Plugin) -> Plugin {
    plugin
        .on_job(job)
        .on_summarize(|_, request| {
            let title = format!("probe {} {}", request.level, request.passages.len());
            Ok(Summary {
                title,
                ..Summary::default()
            })
        })
        .method("record", |c, body| {
            c.record(&Event {
                text: text(body),
                ..Event::default()
            })?;
            Ok("")
        })
}
