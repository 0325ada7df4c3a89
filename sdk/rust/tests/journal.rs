//! Events and summaries as a plugin sees them, on the fake host.

#![forbid(unsafe_code)]

use std::time::{Duration, SystemTime};

use meshhost::testing::{Failure, Host};
use meshhost::{Code, Event, Plugin, Summary, SummaryRequest};

fn recorded(event: Event, refusal: Option<Code>) -> Result<String, Failure> {
    let mut host =
        Host::new(Plugin::new().method("m", move |c, _| Ok(c.record(&event).map(|()| "")?)));
    host.refuse_messages = refusal;
    host.call("m", "", "")?;
    let publication = host.published.remove(0);
    assert_eq!((&*publication.kind, &*publication.name), ("journal", ""));
    Ok(String::from_utf8(publication.body).unwrap())
}

#[test]
fn an_event_is_json_of_what_is_set() {
    assert_eq!(recorded(Event::default(), None).unwrap(), "{}");
    let event = Event {
        id: "e".into(),
        session_id: "s".into(),
        time: Some(SystemTime::UNIX_EPOCH + Duration::from_micros(7900)),
        event_type: "note".into(),
        role: "user".into(),
        text: "\"a\"\\\r\n\t\x1f é😀".into(),
        metadata: [("\0".into(), String::new()), ("k".into(), "v".into())].into(),
    };
    let json = concat!(
        r#"{"event_id":"e","session_id":"s","event_type":"note","role":"user","#,
        r#""text":"\"a\"\\\r\n\t\u001f é😀","timestamp_ms":7,"metadata":{"\u0000":"","k":"v"}}"#
    );
    assert_eq!(recorded(event, None).unwrap(), json);
}

#[test]
fn an_event_can_be_refused() {
    let of_size = |size| Event {
        text: "\n".repeat(size),
        ..Event::default()
    };
    let refused = |code: Code| Err(Failure::Error(code.to_string()));
    assert!(recorded(of_size(256 << 10), None).is_ok());
    assert_eq!(
        recorded(of_size((256 << 10) + 1), None),
        refused(Code::TooLarge)
    );
    assert_eq!(
        recorded(of_size(1), Some(Code::Denied)),
        refused(Code::Denied)
    );
}

#[test]
fn a_summarizer_is_optional_and_has_no_state() {
    let request = SummaryRequest {
        level: "day".into(),
        passages: vec![],
    };
    assert_eq!(Host::new(Plugin::new()).summarize(&request), Ok(None));
    let mut host = Host::new(Plugin::new().on_summarize(|c, request| {
        assert_eq!(c.cancel_timer("t"), Err(Code::Denied));
        Ok(Summary {
            title: request.level,
            ..Summary::default()
        })
    }));
    assert_eq!(host.summarize(&request).unwrap().unwrap().title, "day");
}
