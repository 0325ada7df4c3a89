//! A plugin for tests: it tries out the host, and abuses it, as the Go probe does.

#![forbid(unsafe_code)]

mod abuse;
mod cluster;
mod job;
mod messaging;

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, UNIX_EPOCH};

use meshhost::{Context, Plugin, Request, Result};

meshhost::export!(plugin);

static IN_MEMORY: AtomicU32 = AtomicU32::new(0);

fn count_in_memory() -> String {
    (IN_MEMORY.fetch_add(1, Relaxed) + 1).to_string()
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn number(bytes: &[u8]) -> i64 {
    text(bytes).parse().unwrap_or(0)
}

fn add(c: &Context, amount: i64) -> String {
    let count = (number(&c.get(c.key()).unwrap_or_default()) + amount).to_string();
    if amount != 0 {
        c.put(c.key(), &count);
    }
    count
}

/// Splits at the first two spaces.
fn words(body: &[u8]) -> [&[u8]; 3] {
    let mut words = body.splitn(3, |&byte| byte == b' ');
    std::array::from_fn(|_| words.next().unwrap_or_default())
}

/// Adds an entry and a semicolon to a value of the state.
fn extend(c: &Context, key: &str, entry: &[u8]) {
    let old = c.get(key).unwrap_or_default();
    c.put(key, [&old, entry, b";"].concat());
}

fn event(c: &Context, name: &str) -> Result {
    extend(c, "events", name.as_bytes());
    Ok(())
}

fn wait(c: &Context, time: Duration) {
    let end = c.now() + time;
    while c.now() < end {}
}

/// Reads a number and a unit, such as 300ms. Anything else is no time.
fn duration(text: &str) -> Duration {
    let units = [("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0)];
    let seconds = units
        .iter()
        .find_map(|(unit, size)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * size));
    Duration::from_secs_f64(seconds.unwrap_or(0.0))
}

fn put(c: &Context, body: &[u8]) -> Result<&'static str> {
    for pair in body.split(|&byte| byte == b',') {
        match pair.iter().position(|&byte| byte == b'=') {
            Some(at) => c.put(&pair[..at], &pair[at + 1..]),
            None => c.delete(pair),
        }
    }
    Ok("")
}

fn scan(c: &Context, prefix: &[u8]) -> Result<Vec<u8>> {
    let pairs = c.prefix(prefix);
    Ok(pairs
        .flat_map(|(key, value)| [&key[..], b"=", &value, b","].concat())
        .collect())
}

fn context(c: &Context, name: &[u8]) -> Result<Vec<u8>> {
    let (pool, container, containers) = (c.pool(), c.container(), c.containers());
    let head = format!(
        "{pool} {container}/{containers} node {} v{} ",
        c.node(),
        c.version()
    );
    let tail = format!(
        " {} {}",
        c.call_id(),
        c.config(&text(name)).unwrap_or_default()
    );
    Ok([head.into_bytes(), c.key(), tail.into_bytes()].concat())
}

fn random(c: &Context, _: &[u8]) -> Result<[u8; 26]> {
    let mut bytes = [0; 26];
    c.fill_random(&mut bytes);
    Ok(bytes.map(|byte| b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"[usize::from(byte % 32)]))
}

/// The body is `METHOD URL BODY`.
fn fetch(c: &Context, body: &[u8]) -> Result<Vec<u8>> {
    let [method, url, body] = words(body);
    let request = Request::new(text(method), text(url));
    Ok(match c.fetch(&request.header("X-Probe", "1").body(body)) {
        Ok(response) => {
            let header = response.header("x-reply").unwrap_or_default();
            let head = format!("{} {header} ", response.status);
            [head.into_bytes(), response.body].concat()
        }
        Err(code) => format!("refused: {code}").into_bytes(),
    })
}

fn plugin() -> Plugin {
    messaging::register(cluster::register(abuse::register(job::register(
        Plugin::new(),
    ))))
    .on_init(|c| event(c, "init"))
    .on_restart(|c| event(c, "restart"))
    .on_upgrade(|c, change| {
        event(c, &format!("upgrade {}>{}", change.from, change.to))?;
        match c.get("poison") {
            Some(_) => Err("poisoned state".into()),
            None => Ok(()),
        }
    })
    .method("add", |c, _| Ok(add(c, 1)))
    .method("get", |c, _| Ok(add(c, 0)))
    .method("echo", |_, body| Ok(body.to_vec()))
    .method("put", put)
    .method("read", |c, key| Ok(c.get(key).unwrap_or_default()))
    .method("scan", scan)
    .method("context", context)
    .method("memory", |_, _| Ok(count_in_memory()))
    .method("random", random)
    .method("now", |c, _| {
        Ok(c.now().duration_since(UNIX_EPOCH)?.as_secs().to_string())
    })
    .method("fetch", fetch)
    .method("log", |c, line| {
        c.warn(text(line));
        c.count("logged", 1.0);
        Ok("")
    })
    .method("nap", |c, body| {
        c.info("napping");
        wait(c, duration(&text(body)));
        Ok(add(c, 1))
    })
    .method("fail", |c, body| -> Result<String> {
        add(c, 1);
        Err(text(body).into())
    })
}
