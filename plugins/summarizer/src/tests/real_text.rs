//! Whole summaries of text in the shapes of commit logs, chats and service logs.

use std::time::{Duration, SystemTime};

use meshhost::Summary;

use super::{request, run, segment};

const SUBJECTS: [&str; 3] = [
    "Stop losing drafts on exit",
    "Compress nightly exports",
    "Speed up search",
];

/// Summarizes a period from its children, as the journal does.
fn period(children: &[Summary]) -> Summary {
    let mut period = request("month", &[]);
    for (day, child) in (0..).zip(children) {
        for bullet in &child.bullets {
            let mut passage = request("", &[&bullet.text]).passages.remove(0);
            passage.id = period.passages.len().to_string();
            passage.time = SystemTime::UNIX_EPOCH + Duration::from_secs(day * 86_400);
            passage.keywords = child.keywords.clone();
            period.passages.push(passage);
        }
    }
    run(&period)
}

/// Gives the summary of the events as one segment, and as a period in which each has its own.
fn together_and_apart(events: &[String]) -> [Summary; 2] {
    let texts: Vec<_> = events.iter().map(String::as_str).collect();
    let children: Vec<_> = texts.iter().map(|text| segment(&[text])).collect();
    [segment(&texts), period(&children)]
}

fn bullets(summary: &Summary) -> Vec<&str> {
    summary
        .bullets
        .iter()
        .map(|bullet| bullet.text.as_str())
        .collect()
}

#[track_caller]
fn assert_is_about_the_subjects(summary: &Summary) {
    assert!(SUBJECTS.contains(&summary.title.as_str()), "{summary:?}");
    assert_eq!(bullets(summary)[..3], SUBJECTS);
    let subjects = SUBJECTS.join(" ").to_lowercase();
    assert!(!summary.keywords.is_empty());
    assert!(
        summary.keywords.iter().all(|word| subjects.contains(word)),
        "{summary:?}"
    );
}

#[test]
fn merges_and_trailers_are_in_no_summary() {
    let commit = |subject| {
        format!(
            "Merge pull request #7 from kim/topic\n\n{subject}\n\nFixes https://example.com/issues/7\n\
             Signed-off-by: Kim Lee <kim@example.com>"
        )
    };
    for summary in together_and_apart(&SUBJECTS.map(commit)) {
        assert_is_about_the_subjects(&summary);
        assert_eq!(summary.bullets.len(), 3);
    }
}

#[test]
fn an_unknown_footer_is_known_by_recurring() {
    let commit = |subject| {
        format!("{subject}\n\nAutomatically submitted through Acme Workbench, enterprise edition.")
    };
    for summary in together_and_apart(&SUBJECTS.map(commit)) {
        assert_is_about_the_subjects(&summary);
    }
}

#[test]
fn a_period_of_boilerplate_alone_has_a_title_that_goes_no_higher() {
    let merge = segment(&["Merge branch 'topic'\n\nSigned-off-by: Kim Lee <kim@example.com>"]);
    assert_eq!(merge.title, "Merge branch 'topic'");
    assert!(merge.keywords.is_empty());
    let mut children = vec![merge; 20];
    children.extend(SUBJECTS.map(|subject| segment(&[subject])));
    assert_is_about_the_subjects(&period(&children));
}

#[test]
fn a_lone_commit_is_titled_by_its_subject_and_keeps_its_sentence_whole() {
    let body = "The search read every archived mailbox twice because the cache did\n\
                not keep entries between two pages of results.";
    let commit = segment(&[&format!("Speed up search\n\n{body}")]);
    for summary in [period(std::slice::from_ref(&commit)), commit] {
        assert_eq!(summary.title, "Speed up search");
        assert_eq!(
            bullets(&summary),
            ["Speed up search", &body.replace('\n', " ")]
        );
    }
}

#[test]
fn a_title_has_no_reference() {
    for (text, title) in [
        (
            "Retry the upload (https://example.com/7).",
            "Retry the upload",
        ),
        (
            "Commit 1a2b3c4d broke the upload",
            "Commit … broke the upload",
        ),
    ] {
        let summary = segment(&[text]);
        assert_eq!(summary.title, title);
        assert_eq!(bullets(&summary), [text]);
    }
}

#[test]
fn one_error_stands_out_of_a_routine_log() {
    let mut log: Vec<_> = (10..60)
        .map(|n| format!("2024-03-01T09:00:{n}Z \x1b[32mINFO\x1b[0m served the order page from cache in {n}ms"))
        .collect();
    log[20] =
        "2024-03-01T09:00:30Z \x1b[31mERROR\x1b[0m payment gateway refused the connection".into();
    for summary in together_and_apart(&log)
        .into_iter()
        .chain([segment(&[&log.join("\n")])])
    {
        assert_eq!(summary.title, "payment gateway refused the connection");
        assert_eq!(
            bullets(&summary),
            [
                "served the order page from cache in 10ms",
                "ERROR: payment gateway refused the connection"
            ]
        );
        let is_word = |word: &String| {
            word.chars().all(char::is_alphabetic) && word != "info" && word != "error"
        };
        assert!(summary.keywords.iter().all(is_word), "{summary:?}");
    }
}

#[test]
fn a_chat_is_about_what_was_said() {
    let summary = segment(&[
        "[09:00] --> kim (kim@host.example.net) joined the channel",
        "[09:01] <kim> hey, lol",
        "[09:02] <lee> the office router drops the wifi connection every hour",
        "[09:03] <kim> lee: which router firmware?",
        "[09:04] <lee> > which router firmware?",
        "[09:05] <kim> my wifi is fine",
        "[09:06] <-- kim (kim@host.example.net) has quit",
    ]);
    assert_eq!(
        summary.title,
        "the office router drops the wifi connection every hour"
    );
    assert_eq!(summary.keywords[..2], ["router", "wifi"]);
    for word in ["kim", "lee", "channel", "net", "lol"] {
        assert!(!summary.keywords.contains(&word.into()), "{summary:?}");
    }
}

/// Gives numbers below a bound, the same in each run.
fn seeded() -> impl FnMut(usize) -> usize {
    let mut state = 7_u64;
    move |bound| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (state >> 33) as usize % bound
    }
}

#[test]
fn wrapping_at_any_usual_width_changes_no_summary() {
    let prose = "The nightly import filled the primary disk before anyone in Lisbon had seen the first warning. \
                 Payments failed for 20 minutes while the database refused every new write. \
                 We moved the import to the replica, and PostgreSQL recovered without any further help.";
    let want = segment(&[prose]);
    for width in 45..=120 {
        let mut lines = vec![String::new()];
        for word in prose.split(' ') {
            if lines[lines.len() - 1].len() + word.len() > width {
                lines.push(String::new());
            }
            *lines.last_mut().unwrap() += &format!("{word} ");
        }
        assert_eq!(segment(&[&lines.join("\n")]), want, "at {width} columns");
    }
}

#[test]
fn any_mix_of_markup_is_safe() {
    let parts: Vec<_> = "\x1b~[~]~\x03~\x07~09:00~:00~ ~ ~\n~\r~\t~é~語~ERROR~INFO~:~<~>~msg~=~\"~\\~u00e9~ud83d~{~}~,~\
                         ://~@~.com~/~1a2b3c4~A-by: ~-- ~```~#~- ~the~E0301~word~.~(~)"
        .split('~')
        .collect();
    let mut below = seeded();
    for _ in 0..2000 {
        let few: Vec<_> = (0..=below(10)).map(|_| parts[below(parts.len())]).collect();
        let text: String = (0..below(30)).map(|_| few[below(few.len())]).collect();
        // Escapes in a structured record make letters that the passage does not have, which `run` would refuse.
        let summary = crate::summarize(&request("segment", &[&text, &text]));
        assert_eq!(
            summary.title.is_empty(),
            summary.bullets.is_empty(),
            "{text:?}"
        );
        assert!(
            summary
                .bullets
                .iter()
                .all(|bullet| !bullet.text.contains(['\x1b', '\n'])),
            "{text:?}"
        );
    }
}
