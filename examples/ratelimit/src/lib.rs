//! A rate limiter with one token bucket per key. A bucket holds `capacity` tokens
//! and gains `per_second` of them, both from the pool's config.
//!
//! - `take` spends a token, or `{"cost": N}` of them, if the bucket has enough.
//! - `sweep`, called with `?to=broadcast`, forgets the buckets that are full again.

#![forbid(unsafe_code)]

use std::time::UNIX_EPOCH;

use meshhost::{Context, Plugin, Result};
use serde::{Deserialize, Serialize};

meshhost::export!(plugin);

fn plugin() -> Plugin {
    Plugin::new()
        .json_method("take", take)
        .json_method("sweep", sweep)
}

/// The most that one sweep deletes, which keeps it within a call's limit on writes.
const SWEEP_SIZE: u32 = 5000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Take {
    cost: Option<u32>,
}

#[derive(Serialize)]
struct Verdict {
    allowed: bool,
    remaining: u32,
    retry_after_ms: u64,
}

#[derive(Serialize, Deserialize)]
struct Bucket {
    tokens: f64,
    /// When it had that many, in Unix milliseconds.
    at: u64,
}

struct Rule {
    capacity: f64,
    per_second: f64,
    now: u64,
}

impl Rule {
    fn load(c: &Context) -> Result<Rule> {
        let setting = |name| {
            let text = c.config(name).unwrap_or_default();
            let number = text
                .parse()
                .ok()
                .filter(|n: &f64| n.is_finite() && *n > 0.0);
            number.ok_or_else(|| {
                format!("the pool's config has {name}={text:?}; set it to a positive number")
            })
        };
        Ok(Rule {
            capacity: setting("capacity")?,
            per_second: setting("per_second")?,
            now: c.now().duration_since(UNIX_EPOCH)?.as_millis() as u64,
        })
    }

    /// Gives a key's bucket as of now. A key without one has a full one.
    fn bucket(&self, c: &Context, key: &[u8]) -> Result<Bucket> {
        let full = Bucket {
            tokens: self.capacity,
            at: self.now,
        };
        let old = c.get_json(key)?.unwrap_or(full);
        // After a failover the new owner's clock may be behind: no time is paid out twice.
        let at = self.now.max(old.at);
        let gained = (at - old.at) as f64 * self.per_second / 1000.0;
        let tokens = self.capacity.min(old.tokens + gained);
        Ok(Bucket { tokens, at })
    }
}

/// A refusal writes nothing, so a flood of refused calls never waits for the disk.
fn take(c: &Context, request: Take) -> Result<Verdict> {
    let (rule, key) = (Rule::load(c)?, c.key());
    let cost = f64::from(request.cost.unwrap_or(1));
    if cost > rule.capacity {
        return Err(format!(
            "a cost of {cost} can never fit the capacity of {}",
            rule.capacity
        )
        .into());
    }
    let mut bucket = rule.bucket(c, &key)?;
    let allowed = bucket.tokens >= cost;
    let mut retry_after_ms = 0;
    if allowed {
        bucket.tokens -= cost;
        c.put_json(key, &bucket)?;
    } else {
        let refill = (cost - bucket.tokens) * 1000.0 / rule.per_second;
        retry_after_ms = (refill.ceil() as u64).saturating_add(bucket.at - rule.now);
    }
    c.count(if allowed { "allowed" } else { "refused" }, 1.0);
    Ok(Verdict {
        allowed,
        remaining: bucket.tokens as u32,
        retry_after_ms,
    })
}

/// Replies with how many buckets it forgot.
fn sweep(c: &Context, (): ()) -> Result<u32> {
    let rule = Rule::load(c)?;
    let mut swept = 0;
    for (key, _) in c.prefix("") {
        if rule.bucket(c, &key)?.tokens >= rule.capacity {
            c.delete(key);
            swept += 1;
        }
        if swept == SWEEP_SIZE {
            break;
        }
    }
    Ok(swept)
}

#[cfg(test)]
mod tests;
