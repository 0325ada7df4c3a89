//! Finding references: URLs, e-mail addresses, hashes and ids. They point elsewhere and name no topic.

/// The length of an abbreviated git hash.
const MIN_HASH: usize = 7;
/// The length from which a mix of letters and digits is taken for a random id.
const MIN_RANDOM_ID: usize = 20;
const TOP_LEVEL_DOMAINS: [&str; 6] = ["com", "org", "net", "io", "edu", "gov"];

/// Gives the pieces of a text that lie between its references.
pub fn around(text: &str) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest.take()?;
        let Some((start, end)) = find(text) else {
            return Some(text);
        };
        rest = Some(&text[end..]);
        Some(&text[..start])
    })
}

/// Gives the start and end of the first reference.
fn find(text: &str) -> Option<(usize, usize)> {
    let mut start = 0;
    for token in text.as_bytes().split(|&byte| ends_token(byte)) {
        if token.len() >= MIN_HASH {
            let token = text[start..start + token.len()].trim_end_matches(['.', ':', '!', '?']);
            if let Some(at) = start_in(token) {
                return Some((start + at, start + token.len()));
            }
        }
        start += token.len() + 1;
    }
    None
}

/// Any other script ends a token too, since Chinese or Thai may touch a URL on both sides.
fn ends_token(byte: u8) -> bool {
    !byte.is_ascii_graphic()
        || matches!(
            byte,
            b'<' | b'>'
                | b'('
                | b')'
                | b'['
                | b']'
                | b'{'
                | b'}'
                | b'"'
                | b'\''
                | b'`'
                | b','
                | b';'
        )
}

/// Gives the place from which the rest of a token is a reference.
fn start_in(token: &str) -> Option<usize> {
    if token.bytes().all(|byte| byte.is_ascii_alphabetic()) {
        return None;
    }
    if let Some(at) = token.as_bytes().windows(3).position(|part| part == b"://") {
        return Some(
            token[..at]
                .trim_end_matches(|c: char| c.is_ascii_alphabetic())
                .len(),
        );
    }
    // In `user=kim@example.com`, the name of the field is a word.
    let named = token
        .trim_end_matches('=')
        .bytes()
        .rposition(|byte| byte == b'=');
    let at = named.map_or(0, |at| at + 1);
    let value = &token[at..];
    let found = is_email(value) || is_web_address(value) || is_hash(value) || is_random_id(value);
    found.then_some(at)
}

pub fn is_email(token: &str) -> bool {
    let Some((user, domain)) = token.split_once('@') else {
        return false;
    };
    let ending = domain.rsplit_once('.').map_or("", |(_, ending)| ending);
    !user.is_empty() && ending.starts_with(|c: char| c.is_ascii_alphabetic())
}

/// Says if it is a URL without its scheme.
fn is_web_address(token: &str) -> bool {
    let ending = token
        .split_once('/')
        .and_then(|(host, _)| host.rsplit_once('.'));
    token.starts_with("www.")
        || ending.is_some_and(|(_, ending)| TOP_LEVEL_DOMAINS.contains(&ending))
}

/// Says if it is a hash, a UUID or a range of commits. Numbers, dates and words such as "defaced" are not.
fn is_hash(token: &str) -> bool {
    let hex = token.rsplit(':').next().unwrap_or(token); // as in `sha256:…`
    hex.bytes()
        .all(|byte| byte.is_ascii_hexdigit() || byte == b'-' || byte == b'.')
        && hex.split(['-', '.']).any(|part| part.len() >= MIN_HASH)
        && hex.bytes().any(|byte| byte.is_ascii_alphabetic())
        && hex.bytes().any(|byte| byte.is_ascii_digit())
        && !hex.eq_ignore_ascii_case("ed25519")
}

/// Says if a long run of letters turns to digits too often to be a name.
fn is_random_id(token: &str) -> bool {
    let is_random = |run: &[u8]| {
        let turns = run
            .windows(2)
            .filter(|pair| !pair[0].is_ascii_digit() && pair[1].is_ascii_digit());
        run.len() >= MIN_RANDOM_ID && turns.count() >= 3
    };
    token
        .as_bytes()
        .split(|byte| !byte.is_ascii_alphanumeric())
        .any(is_random)
}
