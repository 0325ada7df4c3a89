//! A plugin that keeps one count per key.

#![forbid(unsafe_code)]

use meshhost::{Context, Plugin, Result};

meshhost::export!(plugin);

fn plugin() -> Plugin {
    Plugin::new()
        .method("add", add)
        .method("get", |c, _| load(c, &c.key()))
}

/// Takes a decimal number, or nothing for 1, and replies with the new count.
fn add(c: &Context, body: &[u8]) -> Result<String> {
    let amount: i64 = match String::from_utf8_lossy(body).trim() {
        "" => 1,
        text => text.parse().map_err(|_| {
            let start: String = text.chars().take(40).collect();
            format!("the body {start:?} is not a whole number that fits in 64 bits")
        })?,
    };
    let key = c.key();
    let count: i64 = load(c, &key)?.parse()?;
    let Some(sum) = count.checked_add(amount) else {
        return Err(format!("adding {amount} to {count} would overflow").into());
    };
    let reply = sum.to_string();
    c.put(key, &reply);
    Ok(reply)
}

fn load(c: &Context, key: &[u8]) -> Result<String> {
    Ok(String::from_utf8(c.get(key).unwrap_or_else(|| "0".into()))?)
}

#[cfg(test)]
mod tests {
    use meshhost::testing::Host;

    #[test]
    fn counts_by_key_and_refuses_what_it_cannot_add() {
        let mut host = Host::new(super::plugin());
        for (method, key, body, want) in [
            ("get", "a", "", Some("0")),
            ("add", "a", "", Some("1")),
            ("add", "a", " 41\r\n", Some("42")),
            ("add", "b", "-2", Some("-2")),
            ("add", "a", "many", None),
            ("add", "a", "9223372036854775807", None),
            ("get", "a", "", Some("42")),
        ] {
            let got = host.call(method, key, body);
            assert_eq!(got.as_deref().ok(), want, "{method} {key} {body:?}");
        }
    }
}
