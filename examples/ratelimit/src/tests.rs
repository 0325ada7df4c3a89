use std::time::Duration;

use meshhost::testing::Host;

const SECOND: Duration = Duration::from_secs(1);

fn limiter() -> Host {
    let mut host = Host::new(super::plugin());
    host.config.insert("capacity".into(), "3".into());
    host.config.insert("per_second".into(), "2".into());
    host
}

#[track_caller]
fn take(host: &mut Host, key: &str, cost: u32, remaining: u32, wait: u64) {
    let allowed = wait == 0;
    let want =
        format!(r#"{{"allowed":{allowed},"remaining":{remaining},"retry_after_ms":{wait}}}"#);
    assert_eq!(
        host.call("take", key, format!(r#"{{"cost":{cost}}}"#)),
        Ok(want)
    );
}

#[test]
fn a_bucket_empties_and_refills_up_to_its_capacity() {
    let host = &mut limiter();
    take(host, "ann", 2, 1, 0);
    take(host, "ann", 2, 1, 500);
    take(host, "bob", 3, 0, 0);
    host.now += SECOND / 2;
    take(host, "ann", 2, 0, 0);
    host.now += 3600 * SECOND;
    take(host, "ann", 1, 2, 0);
    assert_eq!(
        (host.metrics["allowed"], host.metrics["refused"]),
        (4.0, 1.0)
    );
}

#[test]
fn a_clock_that_goes_back_gives_no_tokens() {
    let host = &mut limiter();
    take(host, "ann", 2, 1, 0);
    host.now -= 10 * SECOND;
    take(host, "ann", 1, 0, 0);
    take(host, "ann", 1, 0, 10_500);
    host.now += 10 * SECOND;
    take(host, "ann", 1, 0, 500);
}

#[test]
fn a_sweep_forgets_only_full_buckets() {
    let host = &mut limiter();
    take(host, "ann", 1, 2, 0);
    take(host, "bob", 3, 0, 0);
    host.now += SECOND;
    assert_eq!(host.call("sweep", "", "").unwrap(), "1");
    assert_eq!(Vec::from_iter(host.state.keys()), [b"bob"]);
}

#[test]
fn mistakes_are_named() {
    let mut host = limiter();
    host.config.insert("capacity".into(), "NaN".into());
    for (mut host, body, want) in [
        (host, "", r#"capacity="NaN""#),
        (limiter(), r#"{"cost":4}"#, "can never fit"),
        (limiter(), r#"{"kost":1}"#, "unknown field `kost`"),
    ] {
        let error = host.call("take", "ann", body).unwrap_err().to_string();
        assert!(error.contains(want), "{error}");
    }
}
