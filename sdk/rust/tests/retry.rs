//! Failures with advice about a retry, on the fake host.

#![forbid(unsafe_code)]

use std::fmt;
use std::time::Duration;

use meshhost::testing::{Advice, Failure, Host};
use meshhost::{Error, Permanent, Plugin, Result, RetryAfter};

const MINUTE: Duration = Duration::from_secs(60);

#[derive(Debug)]
struct Wrapper(Error);

impl fmt::Display for Wrapper {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "parse: {}", self.0)
    }
}

impl std::error::Error for Wrapper {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&*self.0)
    }
}

/// Fires a timer that writes and then fails, and checks what the host makes of that.
fn expect(failure: fn() -> Error, text: &str, advice: Option<Advice>) {
    let plugin = Plugin::new()
        .method("set", |c, _| -> Result<&str> {
            c.set_timer("t", c.now(), "")?;
            Ok("")
        })
        .on_timer(move |c, _| {
            c.put("fired", "");
            Err(failure())
        });
    let mut host = Host::new(plugin);
    host.call("set", "", "").unwrap();
    assert_eq!(host.fire_timers(), Err(Failure::Error(text.into())));
    assert_eq!(host.advice, advice);
    assert!(host.state.is_empty());
    assert_eq!(host.timers.is_empty(), advice == Some(Advice::Permanent));

    host.call("set", "", "").unwrap();
    assert_eq!(host.advice, None);
}

#[test]
fn marks_reach_the_host() {
    let later = Some(Advice::RetryAfter(MINUTE));
    expect(|| "no".into(), "no", None);
    expect(
        || Permanent::new("no").into(),
        "no",
        Some(Advice::Permanent),
    );
    expect(|| RetryAfter::new(MINUTE, "no").into(), "no", later);
}

#[test]
fn the_outermost_mark_is_found_through_wrapping() {
    let wrapped = || Wrapper(Permanent::new("no").into()).into();
    expect(wrapped, "parse: no", Some(Advice::Permanent));
    let both = || RetryAfter::new(MINUTE, Permanent::new("no")).into();
    expect(both, "no", Some(Advice::RetryAfter(MINUTE)));
}

#[test]
fn a_delay_past_the_range_of_the_abi_is_the_longest() {
    let longest = Advice::RetryAfter(Duration::from_nanos(i64::MAX as u64));
    let endless = || RetryAfter::new(Duration::MAX, "no").into();
    expect(endless, "no", Some(longest));
}
