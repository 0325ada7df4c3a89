//! What is left of a passage when it is reduced to its content.

use crate::content::content;
use crate::split::sentences;
use crate::terms::terms;

#[track_caller]
fn assert_sentences(passage: &str, want: &[&str]) {
    for line_end in ["\n", "\r\n"] {
        let text = content(&passage.replace('\n', line_end));
        assert_eq!(
            sentences(&text).collect::<Vec<_>>(),
            want,
            "from {passage:?}"
        );
    }
}

#[test]
fn wrapped_prose_is_joined() {
    for passage in [
        "The export stalled for an hour because the archive bucket did\nnot accept any new uploads.",
        "The export stalled for an hour and nobody noticed until we asked\nPriya about the missing report.",
        "The export stalled for an hour and then retried its upload\n12 times without any success.",
        "the export stalled for an hour and nobody noticed anything\nuntil the report was missing.",
        "Export the archive in smaller parts when the bucket rejects\nlarge uploads",
        "We moved it to\nFrankfurt.",
        "Der Export blieb eine Stunde lang stehen, weil der neue\nSpeicher keine Dateien mehr annahm.",
        "Выгрузка остановилась на час, потому что хранилище больше\nне принимало новые файлы.",
        "The whole story of the stalled export is told at\nhttps://wiki.example/export\n",
        "The export began on time but it had stalled by\n10:30:00 and nobody saw that.",
        "A stalled export writes nothing to the log but an\nERROR line without any cause.",
    ] {
        assert_sentences(passage, &[passage.replace('\n', " ").trim()]);
    }
    assert_sentences(
        "导出任务停止了一个小时，因为归档存储不再接受任何\n新的上传文件。",
        &["导出任务停止了一个小时，因为归档存储不再接受任何新的上传文件。"],
    );
}

#[test]
fn records_and_short_lines_stay_apart() {
    let mut long_log = String::from("Starting the mail service with the default settings.\n");
    for name in ["queue", "relay", "filter", "archive", "index", "quota"] {
        long_log += &format!("{name} worker has started and waits on its input channel\n");
    }
    for passage in [
        "copied chunk 1\ncopied chunk 2",
        "connection from 10.0.0.1 closed after thirty idle seconds\nconnection from 10.0.0.2 reset.",
        "starting the background worker on queue emails\nlistening on port 8080 using four threads",
        "Fix the crash in the storage engine's write path\nAdd encrypted backups to the nightly job",
        "Fix the crash in the storage engine's write path\nThe lock was dropped too early.",
        "Rotate the keys of every staging database\nRenew the certificate of the public site\nTell support.",
        "Connecting to the primary database in Frankfurt...\nConnected after two attempts",
        &long_log,
    ] {
        assert_sentences(passage, &passage.lines().collect::<Vec<_>>());
    }
}

#[test]
fn lists_headings_and_code_keep_their_lines() {
    assert_sentences(
        "## Plan\n- move the nightly import to the replica before the end\n  of the week\n* tell support\n\
         1. rotate keys\n---\n```sh\nmake clean,\nmake all\n```",
        &[
            "Plan",
            "move the nightly import to the replica before the end of the week",
            "tell support",
            "1. rotate keys",
            "make clean,",
            "make all",
        ],
    );
}

#[test]
fn boilerplate_is_dropped() {
    for boilerplate in [
        "Signed-off-by: Kim Lee <kim@example.com>",
        "Co-authored-by: build-bot",
        "Reported by: kim@example.com",
        "First patch by: Kim Lee <kim@example.com>",
        "Change-Id: I0123456789abcdef0123456789abcdef01234567",
        "Patch-Set: exports\nAcked-by: Kim\nRelease-Train: spring edition",
        "Cc: the storage list",
        "Fixes: 1a2b3c4d5e6f (\"Upload in parts\")",
        "Fixes #12, closes #13",
        "Fixes https://example.com/issues/12",
        "Tracker: https://example.com/issues/12",
        "https://example.com/issues/12",
        "(cherry picked from commit 1a2b3c4d5e6f)",
        "This reverts commit 1a2b3c4d5e6f.",
        "Conflicts:\n\tsrc/export.c\n\tsrc/upload.c",
        "# Conflicts:\n#\tsrc/export.c",
        " src/export.c | 4 ++--\n 1 file changed, 2 insertions(+), 2 deletions(-)",
        "On Monday, Kim wrote:\n> Shall we drop the archive?\n>\n>> It is slow.",
        "-- \nKim Lee\nHead of Storage",
        "-----Original Message-----\nShall we drop the archive?",
        "\tat com.example.Export.run(Export.java:41)\n\t... 12 more",
        "Traceback (most recent call last):\n  File \"export.py\", line 4, in run\n    upload(parts)",
        "[10:30] --> kim (kim@host.example) joined the channel",
        "[10:30] *** You disconnected",
        "[10:30] --- irc.example changed mode: +o kim",
        "10:30:00 -!- kim has quit [Ping timeout]",
    ] {
        assert_sentences(
            &format!("Retry the upload\n\n{boilerplate}"),
            &["Retry the upload"],
        );
    }
    for opening in [
        "Merge pull request #7 from kim/retry",
        "Merge branch 'retry' into 'main'",
        "Merge branch 'retry' of example.com:kim/mail into main",
        "Merged in retry (pull request #7)",
        "Merge remote-tracking branch 'origin/retry'",
        "commit 1a2b3c4d5e6f\nMerge: 1a2b3c4 5d6e7f8\nAuthor: Kim <kim@example.com>\nDate:   Mon May 1 09:00:00 2023",
    ] {
        assert_sentences(
            &format!("{opening}\n\n    Retry the upload"),
            &["Retry the upload"],
        );
    }
    assert_sentences(
        "Retry the upload Signed-off-by: Kim <kim@example.com>",
        &["Retry the upload"],
    );
}

#[test]
fn what_only_looks_like_boilerplate_or_a_prefix_is_kept() {
    for line in [
        "Merge the two parsers",
        "Fixes: a crash when the disk is full",
        "Fix the upload (#12)",
        "Follow-up: rotate the keys",
        "Conflicts: both meetings are at noon",
        "export: write to kim@example.com when it fails",
        "debug: print the offsets",
        "[export] Retry the upload",
        "10:30 works for me",
        "2024-03-01 is the release date",
        "10.0.0.1:80 refused the connection",
        "We restarted it at 10:30:00 today",
        "服务器在10:30:00崩溃",
        "DEBUG builds crash",
        "Error handling is stricter",
        "at noon we deploy (maybe)",
        "<b>Sale</b> starts today",
        "retries=3 is too few",
        "{\"order\": 7}",
    ] {
        assert_sentences(line, &[line]);
        assert_sentences(&format!("Notes\n\n{line}"), &["Notes", line]);
    }
    assert_sentences("add-on: load lazily", &["add-on: load lazily"]);
    assert_sentences(
        "Auto-save: keep drafts\nSigned-off-by: Kim",
        &["Auto-save: keep drafts"],
    );
}

#[test]
fn prefixes_and_colours_are_dropped() {
    for (label, line) in [
        ("", "2024-03-01T09:00:00.123Z INFO {}"),
        ("", "2024/03/01 09:00:00 {}"),
        ("", "2024-03-01 09:00:00,123 - mail.queue - INFO - {}"),
        (
            "",
            "2024-03-01 09:00:00.123  INFO 41 --- [   main] c.e.mail.Queue   : {}",
        ),
        ("", "2024-03-01T09:00:00Z\tinfo\tmail/queue.go:41\t{}"),
        ("", "2024-03-01T09:00:00Z  INFO mail::queue: {}"),
        ("", "Mar  1 09:00:00 web1 maild[41]: {}"),
        ("", "Mar  1 09:00:00 web1 kernel: [ 12.345678] {}"),
        ("", "mail_1  | 2024-03-01 09:00:00 +0100 [info] {}"),
        ("", "10.0.0.1 - - [01/Mar/2024:09:00:00 +0000] {}"),
        ("", "1:M 01 Mar 2024 09:00:00.123 * {}"),
        ("", "I0301 09:00:00.123456      41 queue.go:41] {}"),
        ("", "[INFO] {}"),
        ("", "INFO:mail.queue:{}"),
        ("", "[09:00] <kim> {}"),
        ("", "09:00 < kim> lee: {}"),
        ("", "<kim> \x0304,01\x02{}\x0f"),
        ("", "\x1b]0;title\x07\x1b[1;32m{}\x1b(B\x1b[m\x1b[K"),
        (
            "",
            "time=2024-03-01T09:00:00Z level=INFO user= msg=\"{}\" queue=mail",
        ),
        (
            "",
            "{\"level\":\"info\",\"tags\":[\"msg\"],\"msg\": \"{}\",\"error\":null}",
        ),
        ("WARNING: ", "\x1b[2m09:00:00\x1b[0m \x1b[33mWRN\x1b[0m {}"),
        (
            "WARNING: ",
            "WARN  [main] 2024-03-01 09:00:00,123 Queue.java:41 - {}",
        ),
        (
            "ERROR: ",
            "2024-03-01 09:00:00 UTC [41] user=kim,db=mail ERROR:  {}",
        ),
        ("ERROR: ", "2024/03/01 09:00:00 [error] 7#7: {}"),
        (
            "ERROR: ",
            "[Fri Mar 01 09:00:00.123 2024] [core:error] [pid 41] {}",
        ),
        ("ERROR: ", "E0301 09:00:00.123456      41 queue.go:41] {}"),
        ("FATAL: ", "CRITICAL:root:{}"),
    ] {
        let want = format!("{label}5 letters wait");
        let line = line.replace("{}", "5 letters wait");
        assert_sentences(&format!("{line}\n{line}"), &[&want, &want]);
        // The period above reads the bullet again.
        assert_sentences(&want, &[&want]);
    }
    assert_sentences(
        "09:00:00 got an ERROR from the relay",
        &["got an ERROR from the relay"],
    );
    assert_sentences(
        r#"{"level":"error","msg":"caf\u00e9 \ud83d\udd25\n\"down\"","err":"no C:\\temp"}"#,
        &[r#"ERROR: café 🔥 "down": no C:\temp"#],
    );
}

#[test]
fn references_and_numbers_are_no_terms() {
    let text = "see https://example.com/a?b=c, www.example.org github.com/kim/mail <kim@example.com> \
                to=kim@example.com \
                1a2b3c4 sha256:00ff00ff00 123e4567-e89b-12d3-a456-426614174000 k3J9x0Qm2Lp8Zr5Tn7Vw4Ys 0x7f 250ms \
                请看https://example.com/x文档 defaced ed25519 utf8 64bit src/main.rs";
    let words: Vec<_> = terms(text).map(|(_, word)| word).collect();
    assert_eq!(
        words,
        [
            "see", "请看", "文档", "defaced", "ed25519", "utf8", "64bit", "src", "main", "rs"
        ]
    );
}
