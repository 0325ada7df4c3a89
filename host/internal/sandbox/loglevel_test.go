package sandbox

import (
	"bytes"
	"log"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/abi"
)

// printed gives what the pool's log receives when a guest prints text to one of its streams.
func printed(toStdout bool, text string) lines {
	var got lines
	in := &Instance{log: got.log}
	s := &in.console.stderr
	if toStdout {
		s = &in.console.stdout
	}
	in.print(s, []byte(text))
	in.flush()
	return got
}

func levelsOf(logged lines) string {
	var levels []string
	for _, line := range logged {
		level, _, _ := strings.Cut(line, " ")
		levels = append(levels, level)
	}
	return strings.Join(levels, " ")
}

func TestPrintedLinesKeepTheirStatedLevel(t *testing.T) {
	for line, want := range map[string]string{
		"2026/03/01 10:00:00 INFO paid order=7":                       "info", // slog
		"2026/03/01 10:00:00.123456 main.go:12: WARN+2 slow":          "warn",
		"2026/03/01 10:00:00 ERROR failed":                            "error",
		"app: 2026/03/01 10:00:00 INFO paid":                          "info",
		"[app]2026/03/01 10:00:00.123456 main.go:12: WARN slow":       "warn",
		"2026/03/01 10:00:00 error: no route":                         "error",
		"2026/03/01 10:00:00 [DEBUG] dialing":                         "debug",
		"2026/03/01 10:00:00 INFO db - ERROR count is 0":              "info",
		"2026/03/01 10:00:00 ERROR - debug port is closed":            "error",
		`time="2026-03-01T10:00:00Z" level=warning msg=slow`:          "warn", // logrus
		`msg="it said level=error" level=info`:                        "info",
		`{"level":"debug","ts":1.7e9,"msg":"dialing"}`:                "debug", // zap, zerolog
		"2026-03-01T10:00:00.000+0100\tINFO\tmain.go:9\tpaid":         "info",  // zap's console
		`{"fields":{"level":"error"},"level":"INFO"}`:                 "info",
		"[2026-03-01T10:00:00Z INFO  app::db] paid":                   "info", // env_logger
		"[WARN  app] slow":                                            "warn",
		" DEBUG app > dialing":                                        "debug", // pretty_env_logger
		"2026-03-01T10:00:00.000000Z TRACE app: dialing":              "debug", // tracing
		"\x1b[2m2026-03-01T10:00:00Z\x1b[0m \x1b[33m WARN\x1b[0m app": "warn",
		"10:00:00 [INFO] paid":                                        "info", // simplelog
		"INFO:root:paid":                                              "info", // Python's logging
		"CRITICAL:app.db:down":                                        "error",
		"2026-03-01 10:00:00,123 - app.db - WARNING - slow":           "warn",
		"2026-03-01 10:00:00,123 - INFO - paid":                       "info",
		"2026-03-01 10:00:00.123 | DEBUG    | app:main:3 - dialing":   "debug", // loguru
		"2026-03-01 10:00:00 [info     ] paid":                        "info",  // structlog
		"/app/main.py:3: DeprecationWarning: old":                     "warn",
		"warning: unused option":                                      "warn",
		"panic: no such user":                                         "error",
	} {
		for _, toStdout := range []bool{false, true} {
			if got := levelsOf(printed(toStdout, line)); got != want {
				t.Errorf("%q has the level %s, want %s", line, got, want)
			}
		}
	}
}

func TestOtherLinesHaveTheLevelOfTheirStream(t *testing.T) {
	for _, line := range []string{
		"", "no such user", "debug mode is on", "Error rate is 0", "INFORMATION", "the INFO line is missing",
		"debug.Stack()", `{"level":3}`, `{"level":"high"}`, `{"user":{"level":"info"}}`, "{",
		"level=9", `msg="level=info"`,
		// log.Fatal and log.Printf print the same.
		"2026/03/01 10:00:00 no such file", "app: 2026/03/01 10:00:00 main.go:12: no such file",
		"2026/03/01 10:00:00 error rate is 0", "2026/03/01 10:00:00 info is missing",
	} {
		out, err := levelsOf(printed(true, line+"\n")), levelsOf(printed(false, line+"\n"))
		if out != "info" || err != "error" {
			t.Errorf("%q has the level %s on standard output, and %s on standard error", line, out, err)
		}
	}
}

func TestIndentedLinesContinueTheLineAbove(t *testing.T) {
	text := "\tfirst\n/app/main.py:3: UserWarning: old\n  call()\npanic: oops\n\t/app/main.go:3\n"
	if got := levelsOf(printed(false, text)); got != "error warn warn error error" {
		t.Errorf("the levels are %s", got)
	}
}

func TestColorsAreDroppedFromPrintedLines(t *testing.T) {
	if got := printed(true, "\x1b[1;31mred\x1b[0m \x1b[2J"); !slices.Equal(got, lines{"info red \x1b[2J"}) {
		t.Errorf("got %q", got)
	}
}

// No message or attribute changes the level of a line from one of Go's loggers, however long it is.
func TestLevelsOfSlogsHandlers(t *testing.T) {
	var out bytes.Buffer
	previousOutput, previousLevel := log.Writer(), slog.SetLogLoggerLevel(slog.LevelDebug)
	log.SetOutput(&out)
	defer log.SetOutput(previousOutput)
	defer slog.SetLogLoggerLevel(previousLevel)
	options := &slog.HandlerOptions{Level: slog.LevelDebug, AddSource: true}
	loggers := []*slog.Logger{
		slog.Default(), slog.New(slog.NewTextHandler(&out, options)), slog.New(slog.NewJSONHandler(&out, options)),
	}
	pieces := []string{
		"ERROR", "INFO", " ", " - ", "level=debug", `"level":"warn"`, `"`, `\`, "[", ":", strings.Repeat("x", 9000),
	}
	levels := []slog.Level{slog.LevelDebug, slog.LevelInfo, slog.LevelWarn, slog.LevelError}
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		var message strings.Builder
		for range random.IntN(5) {
			message.WriteString(pieces[random.IntN(len(pieces))])
		}
		level := levels[random.IntN(len(levels))]
		out.Reset()
		logger := loggers[random.IntN(len(loggers))]
		logger.Log(t.Context(), level+slog.Level(random.IntN(2)), message.String(), "level", "panic")
		if got := levelsOf(printed(false, out.String())); got != strings.ToLower(level.String()) {
			t.Fatalf("%.200q has the level %s", &out, got)
		}
	}
}

func FuzzStatedLevel(f *testing.F) {
	for _, line := range []string{"2026/03/01 10:00:00 INFO a", `a="b" level=warn`, `{"a":[1],"level":"info"}`} {
		f.Add([]byte(line))
	}
	f.Fuzz(func(t *testing.T, line []byte) {
		if level, _ := statedLevel(withoutColors(line)); level > abi.LevelError {
			t.Fatalf("the level is %d", level)
		}
	})
}
