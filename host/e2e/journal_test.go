//go:build unix

package e2e

import (
	"path/filepath"
	"testing"
)

func TestTheJournalsCommandsSayWhatTheyLeftOut(t *testing.T) {
	dir := t.TempDir()
	meshhost(t, dir, "serve").URL()
	write(t, filepath.Join(dir, "chats.jsonl"), `
{"event_id":"1","session_id":"a","timestamp":"2024-02-01T10:00:00Z","text":"\u001b[1mhello\u001b[0m there"}
{"event_id":"1","session_id":"b","timestamp":"2024-02-02T10:00:00Z","text":"another chat"}
{"event_id":"2","session_id":"b","timestamp":"2024-02-02T10:01:00Z","text":"hello again"}`)
	ends(t, dir, false, `the same event_id, first "1"`, "journal", "ingest", "chats.jsonl")
	ends(t, dir, true, "2024-02-01T10:00:00Z  hello there", "journal", "search", "hello", "--session", "a")
	ends(t, dir, true, "there may be more", "journal", "search", "hello", "--limit", "1")
	ends(t, dir, false, "--session is empty", "journal", "delete", "--session", "", "--to", "20250101")
	ends(t, dir, true, "1 events deleted", "journal", "delete", "--session", "b", "--to", "20250101")
}
