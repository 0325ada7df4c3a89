//! Messages and timers, which leave their trace under the state key "inbox".

use std::time::Duration;

use meshhost::{Code, Context, Message, Permanent, Plugin, Result, RetryAfter, Timer};

use crate::{extend, text, words};

fn reply(result: Result<(), Code>) -> Result<String> {
    Ok(result.map_or_else(|code| format!("refused: {code}"), |()| String::new()))
}

/// The body is `POOL KEY BODY`, with `-` for the own pool.
fn send(c: &Context, body: &[u8]) -> Result<String> {
    let [pool, key, body] = words(body);
    let pool = if pool == b"-" { b"" } else { pool };
    reply(c.send(&text(pool), key, "t", body))
}

/// The body is `KIND NAME BODY`.
fn publish(c: &Context, body: &[u8]) -> Result<String> {
    let [kind, name, body] = words(body);
    reply(match kind {
        b"topic" => c.publish(&text(name), body),
        b"stream" => c.append(&text(name), body),
        _ => Err(Code::Invalid),
    })
}

/// The body is `NAME MILLIS PAYLOAD`.
fn set_timer(c: &Context, body: &[u8]) -> Result<String> {
    let [name, millis, payload] = words(body);
    let millis: i64 = text(millis).parse()?;
    let wait = Duration::from_millis(millis.unsigned_abs());
    let due = match millis {
        ..0 => c.now() - wait,
        _ => c.now() + wait,
    };
    reply(c.set_timer(&text(name), due, payload))
}

/// Notes the heading and the body in the inbox, unless the body asks for a failure.
fn receive(c: &Context, heading: &[u8], body: &[u8]) -> Result {
    if c.get("cured").is_none() {
        match body {
            b"poison" => return Err("poisoned".into()),
            b"fatal" => return Err(Permanent::new("beyond repair").into()),
            b"later" => return Err(RetryAfter::new(Duration::from_millis(300), "not yet").into()),
            _ => {}
        }
    }
    extend(c, "inbox", &[heading, b" ", body].concat());
    Ok(())
}

fn message(c: &Context, m: Message) -> Result<Vec<u8>> {
    let origin = format!("{} {} {} ", m.source, m.topic, m.from);
    receive(c, &[origin.as_bytes(), &m.key].concat(), &m.body)?;
    Ok([b"got ", &m.body[..]].concat())
}

fn timer(c: &Context, t: Timer) -> Result {
    receive(c, format!("timer {}", t.name).as_bytes(), &t.payload)
}

pub fn register(plugin: Plugin) -> Plugin {
    plugin
        .on_message(message)
        .on_timer(timer)
        .method("send", send)
        .method("send_and_fail", |c, body| -> Result<String> {
            send(c, body)?;
            Err("failed".into())
        })
        .method("receive", |c, body| receive(c, b"call", body).map(|()| ""))
        .method("publish", publish)
        .method("timer", set_timer)
        .method("cancel", |c, name| reply(c.cancel_timer(&text(name))))
}
