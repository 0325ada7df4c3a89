//! The levels of log records.

/// Each name, with the label that a bullet keeps for it. A routine level has none.
const LEVELS: [(&str, &str); 22] = [
    ("trace", ""),
    ("debug", ""),
    ("dbg", ""),
    ("info", ""),
    ("inf", ""),
    ("notice", ""),
    ("note", ""),
    ("log", ""),
    ("detail", ""),
    ("hint", ""),
    ("statement", ""),
    ("warn", WARNING),
    ("warning", WARNING),
    ("wrn", WARNING),
    ("error", ERROR),
    ("err", ERROR),
    ("severe", ERROR),
    ("crit", FATAL),
    ("critical", FATAL),
    ("emerg", FATAL),
    ("fatal", FATAL),
    ("panic", FATAL),
];
pub const WARNING: &str = "WARNING: ";
pub const ERROR: &str = "ERROR: ";
pub const FATAL: &str = "FATAL: ";

/// Gives the label of a level, if the word is one.
pub fn label(word: &str) -> Option<&'static str> {
    let level = LEVELS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(word));
    level.map(|&(_, label)| label)
}

/// Gives the label of a level as pino and Bunyan number them.
pub fn label_of_number(number: &str) -> Option<&'static str> {
    match number {
        "40" => Some(WARNING),
        "50" => Some(ERROR),
        "60" => Some(FATAL),
        _ => None,
    }
}

/// Splits a sentence into its label, which may be empty, and the rest.
pub fn split_label(sentence: &str) -> (&str, &str) {
    let label = [WARNING, ERROR, FATAL]
        .into_iter()
        .find(|label| sentence.starts_with(label));
    sentence.split_at(label.map_or(0, str::len))
}
