//! The quality of summaries, on the fake host.

use std::time::SystemTime;

use meshhost::testing::Host;
use meshhost::{Passage, Summary, SummaryRequest};

use crate::level::split_label;

mod content;
mod lookalikes;
mod real_text;

/// The passages' ids are their indexes.
pub fn request(level: &str, texts: &[&str]) -> SummaryRequest {
    let passage = |(at, text): (usize, &&str)| Passage {
        id: at.to_string(),
        time: SystemTime::UNIX_EPOCH,
        role: String::new(),
        text: text.to_string(),
        keywords: vec![],
    };
    SummaryRequest {
        level: level.into(),
        passages: texts.iter().enumerate().map(passage).collect(),
    }
}

/// Also checks what holds of every summary.
pub fn run(request: &SummaryRequest) -> Summary {
    let mut host = Host::new(crate::plugin());
    let summary = host.summarize(request).unwrap().unwrap();
    assert_eq!(host.summarize(request).unwrap().unwrap(), summary);
    assert!(summary.title.chars().count() <= 80 && summary.keywords.len() <= 10);
    assert_eq!(summary.title.is_empty(), summary.bullets.is_empty());
    for bullet in &summary.bullets {
        assert!(bullet.text.chars().count() <= 300 && !bullet.sources.is_empty());
        for source in &bullet.sources {
            let passage = &request.passages[source.parse::<usize>().unwrap()];
            // A bullet is a quotation, apart from its label, line breaks and colours.
            let (_, quoted) = split_label(bullet.text.trim_end_matches('…'));
            let mut text = passage.text.chars();
            let mut letters = quoted.chars().filter(|c| c.is_alphanumeric());
            assert!(
                letters.all(|c| text.any(|found| found == c)),
                "{bullet:?} is not from {passage:?}"
            );
        }
    }
    summary
}

pub fn segment(texts: &[&str]) -> Summary {
    run(&request("segment", texts))
}

const OUTAGE: [&str; 9] = [
    "Hi! Does anyone want pizza or noodles for lunch near the river today?",
    "The database disk filled up during the night, according to monitoring.",
    "My cat knocked a green plant off the kitchen shelf.",
    "Thanks. The database backup failed because old snapshots filled the disk.",
    "We deleted the old snapshots and freed forty gigabytes.",
    "Someone left a blue umbrella beside the lobby elevator.",
    "The failed backups were restarted by hand and finished at noon.",
    "An alert now fires when the database disk passes eighty percent.",
    "Snapshots expire after a week, so backup storage stays flat.",
];

#[test]
fn the_central_sentence_beats_noise() {
    let summary = segment(&OUTAGE);
    assert_eq!(
        summary.title,
        "The database backup failed because old snapshots filled the disk"
    );
    let sources: Vec<_> = summary.bullets.iter().map(|b| b.sources.concat()).collect();
    assert!(sources.len() == 5 && sources.is_sorted(), "{summary:?}");
    assert!(!sources.concat().contains(['0', '2', '5']), "{summary:?}");
    let mut keywords = summary.keywords[..4].to_vec();
    keywords.sort();
    assert_eq!(keywords, ["backup", "database", "disk", "snapshots"]);
}

#[test]
fn repeated_chatter_does_not_win() {
    let summary = segment(&[&["ok", "Sounds good!"].repeat(400)[..], &OUTAGE].concat());
    assert!(
        summary.title.starts_with("The database backup"),
        "{summary:?}"
    );
}

#[test]
fn duplicates_make_one_bullet() {
    let same = "The deploy of the billing service failed on node 7.";
    let similar = "the deploy of the Billing service has failed on node 12";
    let summary = segment(&[same, similar, "Invoices go out on Monday.", same]);
    let texts: Vec<_> = summary.bullets.iter().map(|b| &b.text).collect();
    assert_eq!(texts, [same, "Invoices go out on Monday."]);
    assert_eq!(summary.bullets[0].sources, ["0", "3"]);
}

#[test]
fn every_script_has_a_centre_and_keywords() {
    // Each is noise, two sentences that share nothing, and one that joins them.
    for (keyword, texts) in [
        (
            "数据库",
            [
                "今天中午想吃牛肉面条。",
                "数据库昨晚突然停止响应。",
                "备份任务需要重新运行。",
                "数据库的备份任务失败了。",
            ],
        ),
        (
            "サーバー",
            [
                "昼食は駅前で寿司を食べた。",
                "サーバーが深夜に停止した。",
                "証明書の期限を確認する。",
                "サーバーの証明書を更新した。",
            ],
        ),
        (
            "ฐานข้อมูล",
            [
                "แมวชอบกินปลาทู",
                "ฐานข้อมูลล่มเมื่อคืน",
                "ดิสก์เต็มอีกแล้ว",
                "ย้ายฐานข้อมูลเพราะดิสก์เต็ม",
            ],
        ),
        (
            "الخادم",
            [
                "الطقس جميل هذا الصباح.",
                "توقف الخادم ليلة أمس.",
                "امتلأ القرص بسرعة كبيرة.",
                "تعطل الخَادِم بسبب القرص.",
            ],
        ),
        (
            "השרת",
            [
                "מזג האוויר נעים היום.",
                "השרת נפל אתמול בלילה.",
                "הדיסק התמלא מהר מאוד.",
                "הַשָּׁרָת קרס בגלל הדיסק.",
            ],
        ),
        (
            "सर्वर",
            [
                "आज मौसम बहुत अच्छा है।",
                "सर्वर कल रात बंद था।",
                "डिस्क जल्दी पूरी भरी।",
                "सर्वर की डिस्क खराब निकली।",
            ],
        ),
        (
            "сервер",
            [
                "Сегодня прекрасная тёплая погода.",
                "Сервер упал вчера ночью.",
                "Диск быстро заполнился логами.",
                "Новый сервер получил диск.",
            ],
        ),
        ("🔥", ["🍕🍺🎉", "🔥🚒🏠", "💾📀📦", "🔥💾😱"]),
        (
            "read_page",
            [
                "use std::fmt::Display;",
                "fn read_page(id: u64) {",
                "let cache = Lru::new();",
                "cache.insert(read_page(key));",
            ],
        ),
    ] {
        let summary = segment(&texts);
        assert!(texts[3].starts_with(&summary.title), "{summary:?}");
        assert!(
            summary.keywords[..3].iter().any(|word| word == keyword),
            "{summary:?}"
        );
    }
}

#[test]
fn a_longer_period_has_more_bullets_and_inherits_keywords() {
    let mut request = request("week", &OUTAGE);
    for passage in &mut request.passages[3..] {
        passage.keywords = vec!["postgres".into(), "backups".into()];
    }
    let summary = run(&request);
    assert_eq!(summary.bullets.len(), 7);
    assert_eq!(summary.keywords[0], "backup");
    assert!(
        summary.keywords.contains(&"postgres".into())
            && !summary.keywords.contains(&"backups".into())
    );
}

#[test]
fn an_endless_sentence_is_cut_but_read_through() {
    let text = "first words ".repeat(30)
        + &"compaction ".repeat(9)
        + &(0..9000)
            .map(|n| format!("compaction {n} "))
            .collect::<String>();
    let summary = segment(&[&text]);
    assert_eq!(summary.bullets.len(), 1);
    assert!(summary.bullets[0].text.starts_with("first") && summary.bullets[0].text.ends_with('…'));
    assert_eq!(summary.keywords[0], "compaction");
}

#[test]
fn a_huge_passage_leaves_room_for_the_others() {
    let log: String = (0..12_000).map(|n| format!("copied chunk {n}\n")).collect();
    let summary = segment(&[&log, OUTAGE[1]]);
    let texts: Vec<_> = summary.bullets.iter().map(|b| &b.text).collect();
    assert_eq!(texts, ["copied chunk 0", OUTAGE[1]]);
}

#[test]
fn little_gives_little() {
    assert_eq!(segment(&[]), Summary::default());
    assert_eq!(segment(&["", " \n\t"]), Summary::default());
    for text in ["ok", "...", "42", "\u{301}", "\0"] {
        assert_eq!(segment(&[text, "", "yes"]).title, text);
    }
}

#[test]
fn any_mix_of_characters_is_safe() {
    let alphabet: Vec<_> = "ab İ.!\"\n語学のกั้कि्ָ👩\u{200d}\u{fe0f}。1_"
        .chars()
        .collect();
    let mut state = 1_u64;
    let mut below = |bound: usize| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (state >> 33) as usize % bound
    };
    for _ in 0..300 {
        let letters: Vec<_> = (0..=below(8))
            .map(|_| alphabet[below(alphabet.len())])
            .collect();
        let text: String = (0..below(900))
            .map(|_| letters[below(letters.len())])
            .collect();
        assert_eq!(segment(&[&text]).bullets.is_empty(), text.trim().is_empty());
    }
}
