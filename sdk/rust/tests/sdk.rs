//! The SDK as a plugin sees it, on the fake host.

#![forbid(unsafe_code)]

use std::ops::Bound::{Excluded, Unbounded};

use meshhost::testing::{Failure, Host};
use meshhost::{
    Code, Context, Node, Plugin, Recovery, Reply, Request, Reroute, Response, Result, Scan,
};

/// Makes a host whose one method, `m`, is `f`.
fn host_of(f: impl Fn(&Context) -> Result + 'static) -> Host {
    Host::new(Plugin::new().method("m", move |c, _| f(c).map(|()| "")))
}

fn keys(scan: Scan) -> Vec<Vec<u8>> {
    scan.map(|(key, _)| key).collect()
}

#[test]
fn only_success_commits() {
    let route = Reroute {
        to: "direct:1".into(),
        key: b"k".into(),
    };
    let rerouted = Failure::Reroute(route.clone());
    let mut host = Host::new(Plugin::new().method("m", move |c, body| {
        c.put("new", "1");
        c.put("changed", "1");
        c.put("changed", "2");
        c.delete("deleted");
        c.count("tries", 1.0);
        match body {
            b"error" => Err("no".into()),
            b"panic" => panic!("boom {}", body.len()),
            b"reroute" => Err(route.clone().into()),
            _ => Ok(c.get("changed").unwrap()),
        }
    }));
    host.state = [("changed".into(), "0".into()), ("deleted".into(), vec![])].into();
    let before = host.state.clone();
    for (body, want) in [
        ("error", Failure::Error("no".into())),
        ("panic", Failure::Panic("boom 5".into())),
        ("reroute", rerouted),
    ] {
        assert_eq!(host.call("m", "", body), Err(want));
        assert_eq!(host.state, before);
    }
    assert_eq!(host.call("m", "", "").unwrap(), "2");
    assert_eq!(
        host.state,
        [("changed".into(), "2".into()), ("new".into(), "1".into())].into()
    );
    assert_eq!(host.metrics["tries"], 4.0);
}

#[test]
fn limits_fail_the_call() {
    let fails = |what: &str, f: fn(&Context, u32), times| {
        let repeating = |times| {
            host_of(move |c| {
                (0..times).for_each(|i| f(c, i));
                Ok(())
            })
        };
        assert_eq!(
            repeating(times - 1).call("m", "", ""),
            Ok("".into()),
            "{what}"
        );
        let mut host = repeating(times);
        let failure = host.call("m", "", "").unwrap_err();
        assert!(
            matches!(&failure, Failure::TooLarge(text) if text.starts_with(what)),
            "{failure}"
        );
        assert!(host.state.is_empty());
    };
    fails(
        "a state key",
        |c, i| c.put(vec![0; 4096 + i as usize], ""),
        2,
    );
    fails(
        "a state value",
        |c, i| c.put("", vec![0; (1 << 20) + i as usize]),
        2,
    );
    fails(
        "the number of written keys",
        |c, i| c.delete(i.to_le_bytes()),
        10_001,
    );
    fails(
        "the written state",
        |c, i| c.put([i as u8 / 2], vec![0; 1 << 20]),
        15,
    );
    fails("the log", |c, _| c.info(""), (1 << 14) + 1);

    let mut host = Host::new(Plugin::new().method("twice", |_, body| Ok(body.repeat(2))));
    for (key, body, what) in [
        (1025, 0, "the call's key"),
        (0, 5 << 20, "the call's body"),
        (0, 3 << 20, "the output"),
    ] {
        let failure = host.call("twice", vec![0; key], vec![0; body]).unwrap_err();
        assert!(failure.to_string().starts_with(what), "{failure}");
    }
}

#[test]
fn scans_keep_their_bounds_across_pages() {
    let mut host = host_of(|c| {
        let numbered = Vec::from_iter((0..3000u16).map(|i| [b"n", &i.to_be_bytes()[..]].concat()));
        numbered.iter().for_each(|key| c.put(key, ""));
        for key in [&b""[..], b"a", b"a\xff", b"a\xff\0", b"b", b"\xff\xff"] {
            c.put(key, "");
        }
        assert_eq!(keys(c.prefix("n")), numbered);
        assert_eq!(c.prefix("").count(), 3006);
        assert_eq!(keys(c.prefix(b"a\xff")), [&b"a\xff"[..], b"a\xff\0"]);
        assert_eq!(keys(c.prefix(b"\xff")), [b"\xff\xff"]);
        assert_eq!(keys(c.range(..="a")), [&b""[..], b"a"]);
        assert_eq!(c.range("a".."b").count(), 3);
        assert_eq!(c.range::<&str>((Excluded("b"), Unbounded)).count(), 3001);
        assert_eq!(c.range(.."").count() + c.range("b".."a").count(), 0);
        c.prefix("n").for_each(|(key, _)| c.delete(key));
        Ok(())
    });
    host.call("m", "", "").unwrap();
    assert_eq!(host.state.len(), 6);
}

#[test]
fn the_context_tells_of_the_call() {
    let mut host = host_of(|c| {
        assert_eq!(c.key(), [0xff; 1000]);
        assert_eq!((c.pool(), c.call_id()), ("test".into(), "2".into()));
        assert_eq!(
            [
                c.container(),
                c.containers(),
                c.node(),
                c.epoch(),
                c.version()
            ],
            [0, 1, 1, 1, 7]
        );
        assert_eq!(
            (c.config("set"), c.config("unset")),
            (Some("".into()), None)
        );
        let mut draws = [[0; 16]; 2];
        draws.iter_mut().for_each(|draw| c.fill_random(draw));
        assert_ne!(draws[0], draws[1]);
        c.debug("d");
        c.error("e");
        c.gauge("level", -2.0);
        c.count("bad name", 1.0);
        Ok(())
    });
    host.config.insert("set".into(), "".into());
    host.upgrade(6, 7).unwrap();
    host.call("m", [0xff; 1000], "").unwrap();
    assert_eq!(
        host.logs,
        [
            "debug: d",
            "error: e",
            r#"warn: the metric "bad name" was not recorded: invalid"#
        ]
    );
    assert_eq!(host.metrics, [("level".into(), -2.0)].into());
}

#[test]
fn fetch_is_denied_until_it_is_faked() {
    let mut host = Host::new(Plugin::new().method("m", |c, body| {
        let response = c.fetch(
            &Request::new("PUT", "http://a.test/")
                .header("A", "1")
                .body(body),
        )?;
        Ok([response.header("A").unwrap().as_bytes(), &response.body].concat())
    }));
    assert_eq!(
        host.call("m", "", ""),
        Err(Failure::Error(Code::Denied.to_string()))
    );
    host.on_fetch(|request| {
        let headers = vec![("a".into(), request.headers[0].1.clone())];
        Ok(Response {
            status: 200,
            headers,
            body: request.body.clone(),
        })
    });
    assert_eq!(host.call("m", "", "23").unwrap(), "123");
}

#[test]
fn each_callback_reaches_its_handler() {
    let note = |c: &Context, line: &str| {
        c.info(line);
        Ok(())
    };
    let plugin = Plugin::new()
        .method("b", |_, _| Ok(""))
        .method("a", |_, _| Ok(""))
        .on_init(move |c| note(c, "init"))
        .on_recover(move |c| note(c, "recover"))
        .on_upgrade(move |c, change| note(c, &format!("{}>{}", change.from, change.to)))
        .on_migrate(move |c, to| note(c, &format!("to {}", to.id)))
        .on_expand(|_, _| Err(Reroute::default().into()))
        .on_work_remaining(|_| Ok(3))
        .on_schedule_recover(|c, _| Ok(c.get("k").map(|_| 1)))
        .on_aggregate("a", |_, replies| Ok(replies.len().to_string()));
    let mut host = Host::new(plugin);
    assert_eq!(host.call("c", "", ""), Err(Failure::NoMethod("a,b".into())));
    host.restart().unwrap();
    host.recover().unwrap();
    host.upgrade(2, 1).unwrap();
    let node = Node {
        id: 4,
        ..Node::default()
    };
    host.migrate(&node).unwrap();
    assert_eq!(
        host.logs,
        ["init", "init", "recover", "2>1", "to 4"].map(|line| format!("info: {line}"))
    );
    assert!(matches!(host.expand(&node), Err(Failure::Error(_))));
    assert_eq!(host.work_remaining(), Ok(3));
    let denied = Failure::Panic("the host refused state_get: denied".into());
    assert_eq!(host.schedule_recover(&Recovery::default()), Err(denied));
    assert_eq!(
        host.aggregate("a", &[Reply::default()]),
        Ok(Some("1".into()))
    );
    assert_eq!(host.aggregate("b", &[]), Ok(None));
}

#[test]
#[should_panic(expected = "the Call handler of m is registered twice")]
fn a_name_is_registered_once() {
    _ = Plugin::new()
        .method("m", |_, _| Ok(""))
        .method("m", |_, _| Ok(""));
}

#[test]
#[cfg(feature = "serde")]
fn json_bodies_and_state() {
    let mut host = Host::new(Plugin::new().json_method("swap", |c, new: Option<u8>| {
        let old = c.get_json::<u8>("k")?;
        c.put_json("k", &new)?;
        Ok(old)
    }));
    assert_eq!(host.call("swap", "", "\u{feff}7\r\n").unwrap(), "null");
    assert_eq!(host.call("swap", "", " ").unwrap(), "7");
    for (body, want) in [
        ("x", "the body is not the JSON that swap takes"),
        ("1", r#"the state under "k""#),
    ] {
        let error = host.call("swap", "", body).unwrap_err().to_string();
        assert!(error.starts_with(want), "{error}");
    }
}
