//! Content that resembles boilerplate, a prefix or a list, and must reach the summary whole.

use crate::content::content;

use super::{request, run, segment};

const ROUTINE: &str = "health check passed";

/// Checks the bullet of an event beside a routine one, and that the period above keeps it.
#[track_caller]
fn assert_bullet(event: &str, want: &str) {
    for (level, text) in [("segment", event), ("day", want)] {
        let summary = crate::summarize(&request(level, &[ROUTINE, text]));
        let bullets: Vec<_> = summary.bullets.iter().map(|bullet| &bullet.text).collect();
        assert_eq!(bullets, [ROUTINE, want], "from {text:?}");
    }
}

#[test]
fn a_short_message_may_end_in_a_reference() {
    for message in [
        "Connection refused: https://db.internal:5432",
        "delivery failed: kim@example.com",
        "Payment declined: 550e8400-e29b-41d4-a716-446655440000",
        "Rolled back: 9e8d7c6b",
        "Bounced: Kim Lee <kim@example.com>",
        "https://db.internal is not up",
    ] {
        for prefix in [
            "",
            "2023-01-01 10:00:00 ",
            "2023-01-01 10:00:00 INFO ",
            "Jan  1 10:00:00 web1 postfix[22]: ",
        ] {
            assert_bullet(&format!("{prefix}{message}"), message);
        }
        let summary = segment(&[&format!("Nightly report\n\n{message}")]);
        assert_eq!(summary.bullets[1].text, message);
    }
}

#[test]
fn what_comes_before_a_late_level_is_kept() {
    for (record, want) in [
        (
            "2023-01-01 10:00:01 POST /v1/pay 500 12ms ERROR",
            "ERROR: POST /v1/pay 500 12ms",
        ),
        (
            "2023-01-01T10:00:00Z db-primary 98% CRITICAL disk full",
            "FATAL: db-primary 98% disk full",
        ),
        (
            "2023-01-01 10:00:01 [main] GET /v1/cart 200 [info]",
            "GET /v1/cart 200",
        ),
        (
            "2023-01-01 10:00:01 status=502 WARN slow upstream",
            "WARNING: status=502 slow upstream",
        ),
        (
            "2023-01-01 10:00:01 db-primary|98%|ERROR|disk full",
            "ERROR: db-primary|98% disk full",
        ),
        (
            "Jan  1 10:00:00 web1 shop[22]: /v1/pay 500 ERROR",
            "ERROR: /v1/pay 500",
        ),
        (
            "2023-01-01 10:00:01 31337 ERROR disk full",
            "ERROR: disk full",
        ),
        ("2023-01-01 10:00:01 9e8d7c6b ERROR", "ERROR: 9e8d7c6b"),
        ("backup-7 98% 10:00:01", "backup-7 98% 10:00:01"),
    ] {
        assert_bullet(record, want);
    }
}

#[test]
fn a_structured_record_gives_its_own_message_level_and_error() {
    let checkout = "ERROR: checkout: payment failed";
    let db_down = "ERROR: db down: ECONNREFUSED";
    for (record, want) in [
        (
            r#"level=error event=checkout msg="payment failed""#,
            checkout,
        ),
        (
            r#"{"level":"error","event":"checkout","msg":"payment failed"}"#,
            checkout,
        ),
        (
            r#"{"Message":"payment failed","Event":"checkout","Level":"Error"}"#,
            checkout,
        ),
        (
            r#"{"event":"order.refunded","text":"Refunded 90 EUR"}"#,
            "order.refunded: Refunded 90 EUR",
        ),
        (
            r#"{"ts":1,"event":"order.refunded","order":{"eur":90}}"#,
            "order.refunded eur=90",
        ),
        (
            r#"{"event":"payment failed","logger":"shop"}"#,
            "payment failed",
        ),
        (
            r#"{"level":50,"msg":"db down","err":{"message":"ECONNREFUSED"}}"#,
            db_down,
        ),
        (
            r#"{"err":{"code":7,"message":"ECONNREFUSED"},"level":50,"msg":"db down"}"#,
            db_down,
        ),
        (
            r#"{"log":{"level":"error"},"message":"db down","error.message":"ECONNREFUSED"}"#,
            db_down,
        ),
        (
            r#"{"level":"ERROR","fields":{"message":"db down","error":"ECONNREFUSED"}}"#,
            db_down,
        ),
        (
            r#"{"level":50,"err":{"message":"db down"},"msg":"db down"}"#,
            "ERROR: db down",
        ),
        (
            r#"{"level":50,"err":{"message":"db down"}}"#,
            "ERROR: db down",
        ),
        (
            r#"{"level":40,"levelname":"ERROR","msg":"db down"}"#,
            "ERROR: db down",
        ),
        (
            r#"{"body":{"msg":"hi","level":"fatal"},"level":30,"msg":"mail sent"}"#,
            "mail sent",
        ),
        (
            r#"{"eur":90,"reply":{"message":"ok"}}"#,
            r#"{"eur":90,"reply":{"message":"ok"}}"#,
        ),
        (
            "level=warn msg=retrying err=[db1,db2]",
            "WARNING: retrying: [db1,db2]",
        ),
    ] {
        assert_bullet(record, want);
    }
}

#[test]
fn an_ordinary_line_ranks_as_any_other() {
    for line in [
        "=== Entering read-only mode: disk is full ===",
        "--- node 3 disconnected from the cluster, data at risk ---",
        "--> 3 retries left before the import is abandoned",
        "> 90% of requests are failing",
        "Merged in the new billing engine from Kim",
        "Merge branch 'billing' broke every invoice",
        "This reverts commit 1a2b3c4d because it corrupts invoices",
        "Sent from my account without consent: forty invoices",
        "Stand-by: promoted to primary",
        "Sent: forty invoices at 10:30",
        "Security audit | grade A+",
    ] {
        assert_bullet(line, line);
        assert!(!segment(&[line]).keywords.is_empty(), "{line:?}");
    }
}

#[test]
fn a_doubtful_line_is_kept_and_ranked_last() {
    for (event, want) in [
        (
            "--- db1 disconnected from the storage cluster",
            "--- db1 disconnected from the storage cluster",
        ),
        ("> Restores take\n> far too long", "> Restores take"),
        (
            "> Never restore a backup to\n> the primary database.",
            "> Never restore a backup to the primary database.",
        ),
        ("Closed #12", "Closed #12"),
        ("10:00:00 closed 9e8d7c6b", "closed 9e8d7c6b"),
    ] {
        let summary = run(&request("segment", &[event, ROUTINE]));
        assert_eq!(summary.title, ROUTINE);
        assert_eq!(summary.bullets[1].text, want);
        assert!(
            summary.keywords.iter().all(|word| ROUTINE.contains(word)),
            "{summary:?}"
        );
    }
}

#[test]
fn a_wrapped_sentence_may_go_on_with_a_capital() {
    for sentence in [
        "We moved the nightly import from the primary database to the new\nPostgres replica after the disk filled up",
        "We moved the nightly import off the primary and onto a spare\nPostgres replica after the disk filled up",
        "Move the nightly import from the primary to the new\nPostgres replica",
        "Wir haben den nächtlichen Import auf das neue\nReplikat verschoben, weil die Platte voll war",
        "Gestern blieb der nächtliche Import wegen einer\nStörung im Rechenzentrum stehen",
        "Der nächtliche Import blieb gestern stehen, weil niemand genug\nSpeicher für die Datenbank bestellt hatte",
        "Der nächtliche Import blieb gestern stehen, weil niemand genug\n\
         Speicher bestellt hatte und deshalb am Morgen fast sämtliche\nZahlungen scheiterten.",
    ] {
        assert_bullet(sentence, &sentence.replace('\n', " "));
    }
    for records in [
        "Disk full on the primary database server in Frankfurt\nBackup job failed",
        "The primary database in Frankfurt has run out of disk space\nRestarted the import",
        "Export: every one of the tests passed. None were skipped\nImport: two tests failed",
        "Der Import ist fertig\nSicherung gestartet",
    ] {
        assert_eq!(content(records).trim_end(), records);
    }
}
