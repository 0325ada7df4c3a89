//! Messages and timers as a plugin sees them, on the fake host.

#![forbid(unsafe_code)]

use std::time::{Duration, SystemTime};

use meshhost::testing::{Failure, Host};
use meshhost::{Code, Context, Message, Outgoing, Plugin, Publication, Result};

const SECOND: Duration = Duration::from_secs(1);

fn plugin_of(f: impl Fn(&Context) -> Result + 'static) -> Plugin {
    Plugin::new().method("m", move |c, _| f(c).map(|()| ""))
}

fn timer_names(host: &Host) -> Vec<&str> {
    host.timers.keys().map(String::as_str).collect()
}

#[test]
fn only_a_committed_call_has_effects() {
    let plugin = plugin_of(|c| Ok(c.set_timer("old", c.now(), "")?));
    let mut host = Host::new(plugin.method("all", |c, body| {
        c.send("bank", "ann", "credit", "5")?;
        c.publish("news", "n")?;
        c.append("chat", "hi")?;
        c.set_timer("new", c.now(), "replaced")?;
        c.set_timer("new", c.now() + SECOND, "p")?;
        c.cancel_timer("old")?;
        c.cancel_timer("missing")?;
        match body {
            b"error" => Err("no".into()),
            b"panic" => panic!("no"),
            _ => Ok(""),
        }
    }));
    host.call("m", "", "").unwrap();
    for body in ["error", "panic"] {
        host.call("all", "", body).unwrap_err();
        assert!(host.sent.is_empty() && host.published.is_empty());
        assert_eq!(timer_names(&host), ["old"]);
    }
    host.call("all", "", "").unwrap();
    let sent = Outgoing {
        pool: "bank".into(),
        key: "ann".into(),
        topic: "credit".into(),
        body: "5".into(),
    };
    assert_eq!(host.sent, [sent]);
    let published = [("topic", "news", "n"), ("stream", "chat", "hi")];
    let published = published.map(|(kind, name, body)| Publication {
        kind: kind.into(),
        name: name.into(),
        body: body.into(),
    });
    assert_eq!(host.published, published);
    assert_eq!(timer_names(&host), ["new"]);
    assert_eq!(host.timers["new"].due, host.now + SECOND);
    assert_eq!(host.timers["new"].payload, b"p");
}

#[test]
fn a_refusal_is_a_code_and_the_call_goes_on() {
    let mut host = Host::new(plugin_of(|c| {
        let (name, body) = ("n".repeat(129), vec![0; (1 << 20) + 1]);
        let payload = &body[..(64 << 10) + 1];
        let too_large = [
            c.send("", "k", "t", &body),
            c.send("", "k", &name, ""),
            c.publish("t", &body),
            c.send("", &body[..1025], "t", ""),
            c.set_timer("t", c.now(), payload),
            c.set_timer(&name, c.now(), ""),
        ];
        assert_eq!(too_large, [Err(Code::TooLarge); 6]);
        let invalid = [
            c.publish("", ""),
            c.publish(&name, ""),
            c.publish("a\n", ""),
            c.append("a b", ""),
            c.append(".a", ""),
        ];
        assert_eq!(invalid, [Err(Code::Invalid); 5]);
        c.send("", "k", &name[1..], &body[1..])?;
        c.append(&name[1..], &body[1..])?;
        Ok(c.set_timer(&name[1..], c.now(), &payload[1..])?)
    }));
    host.call("m", "", "").unwrap();
    let counts = [host.sent.len(), host.published.len(), host.timers.len()];
    assert_eq!(counts, [1; 3]);
}

#[test]
fn a_test_can_withhold_the_grants() {
    let mut host = Host::new(plugin_of(|c| {
        let tries = [c.send("p", "", "t", ""), c.publish("t", "")];
        assert_eq!(tries, [Err(Code::Denied); 2]);
        Ok(c.set_timer("t", c.now(), "")?)
    }));
    host.refuse_messages = Some(Code::Denied);
    host.call("m", "", "").unwrap();
    assert!(host.sent.is_empty() && host.published.is_empty());
}

#[test]
fn a_callback_without_state_has_no_effects() {
    let mut host = Host::new(Plugin::new().on_aggregate("m", |c, _| {
        let tries = [
            c.send("", "", "t", ""),
            c.publish("t", ""),
            c.set_timer("t", c.now(), ""),
            c.cancel_timer("t"),
        ];
        assert_eq!(tries, [Err(Code::Denied); 4]);
        Ok("tried")
    }));
    assert_eq!(host.aggregate("m", &[]), Ok(Some("tried".into())));
}

#[test]
fn a_message_is_a_transaction_with_a_reply() {
    let message = Message {
        source: "container".into(),
        topic: "t".into(),
        id: "1".into(),
        from: "bank/2".into(),
        key: b"\xff".into(),
        body: "b".into(),
    };
    let plugin = Plugin::new().on_init(|c| {
        c.put("greeting", "hello");
        Ok(())
    });
    let wanted = message.clone();
    let mut host = Host::new(plugin.on_message(move |c, message| {
        c.publish("seen", c.key())?;
        if message != wanted {
            return Err("a stranger".into());
        }
        Ok(c.get("greeting").unwrap())
    }));
    let stranger = host.deliver(&Message::default());
    assert_eq!(stranger, Err(Failure::Error("a stranger".into())));
    assert_eq!(host.deliver(&message), Ok(Some("hello".into())));
    assert_eq!(host.published.len(), 1);
    assert_eq!(host.published[0].body, message.key);
    assert_eq!(Host::new(Plugin::new()).deliver(&message), Ok(None));
}

#[test]
fn due_timers_fire_in_order_and_a_failed_one_stays() {
    let plugin = plugin_of(|c| {
        c.set_timer("repeats", SystemTime::UNIX_EPOCH - SECOND, "")?;
        c.set_timer("cancels", c.now(), "cancelled")?;
        c.set_timer("cancelled", c.now() + SECOND, "")?;
        Ok(c.set_timer("late", c.now() + SECOND * 2, "")?)
    });
    let mut host = Host::new(plugin.on_timer(|c, timer| {
        c.info(&timer.name);
        match timer.name.as_str() {
            "repeats" => c.set_timer("repeats", timer.due, "")?,
            "cancels" => c.cancel_timer(&String::from_utf8(timer.payload)?)?,
            _ => drop(c.config("cured").ok_or("ill")?),
        }
        Ok(())
    }));
    host.call("m", "", "").unwrap();
    host.now += SECOND;
    assert_eq!(host.fire_timers(), Ok(2));
    assert_eq!(host.logs, ["info: repeats", "info: cancels"]);
    host.now += SECOND;
    assert_eq!(host.fire_timers(), Err(Failure::Error("ill".into())));
    assert_eq!(timer_names(&host), ["late", "repeats"]);
    host.config.insert("cured".into(), String::new());
    assert_eq!(host.fire_timers(), Ok(2));
    assert_eq!(timer_names(&host), ["repeats"]);
}
