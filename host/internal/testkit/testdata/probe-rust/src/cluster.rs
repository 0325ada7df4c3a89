//! The callbacks of a cluster, and methods to route.

use std::time::Duration;

use meshhost::{Context, Plugin, Recovery, Reroute, Result};

use crate::{add, event, number, text, wait};

/// Logs a step, and lingers in it or fails if the pool's config says so.
fn reach(c: &Context, step: &str) -> Result {
    c.info(format!("in {step}"));
    if c.config(&format!("linger in {step}")) == Some(c.node().to_string()) {
        wait(c, Duration::from_millis(800));
    }
    match c.config(&format!("fail in {step}")) {
        Some(_) => Err("told to fail".into()),
        None => Ok(()),
    }
}

fn work_remaining(c: &Context) -> Result<u64> {
    let work = c.get("work").unwrap_or_default();
    if !work.is_empty() && work != b"endless" {
        c.put("work", &work[1..]);
        event(c, "work")?;
    }
    reach(c, "work_remaining")?;
    Ok(work.len() as u64)
}

fn schedule_recover(c: &Context, recovery: Recovery) -> Result<Option<u64>> {
    _ = reach(c, "schedule_recover");
    match c.config("choice").as_deref() {
        Some("last") => return Ok(recovery.candidates.last().map(|node| node.id)),
        Some("dead") => return Ok(Some(recovery.dead.id)),
        Some("state") => c.put("k", ""),
        Some("hang") => wait(c, Duration::from_secs(3600)),
        _ => {}
    }
    Ok(None)
}

/// The body is the route to take, unless the call has the key "arrived".
fn hop(c: &Context, body: &[u8]) -> Result<String> {
    let count = add(c, 1);
    if c.key() == b"arrived" {
        return Ok(format!("{}:{count}", c.container()));
    }
    let to = text(body);
    let key = if to.contains("direct") { "arrived" } else { "" }.into();
    Err(Reroute { to, key }.into())
}

pub fn register(plugin: Plugin) -> Plugin {
    plugin
        .on_recover(|c| event(c, "recover").and(reach(c, "recover")))
        .on_expand(|c, node| {
            let zone = node.label("zone").unwrap_or_default();
            event(c, &format!("expand {}{zone}", node.id))?;
            reach(c, "expand")
        })
        .on_migrate(|c, node| {
            event(c, &format!("migrate {}>{}", c.node(), node.id))?;
            reach(c, "migrate")
        })
        .on_work_remaining(work_remaining)
        .on_schedule_recover(schedule_recover)
        .method("where", |c, _| {
            Ok(format!("{}@{}", c.container(), c.node()))
        })
        .method("sum", |c, _| Ok(add(c, 1)))
        .on_aggregate("sum", |_, replies| {
            let total: i64 = replies.iter().map(|reply| number(&reply.output)).sum();
            Ok(total.to_string())
        })
        .method("odd", |c, _| match c.container() % 2 {
            0 => Err("even".into()),
            _ => Ok(b"\xff"),
        })
        .method("hop", hop)
}
