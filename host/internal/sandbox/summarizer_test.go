package sandbox

import (
	"bytes"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/plugins"
)

// summaryRequests gives an ordinary request, and the largest in the shapes that cost most.
func summaryRequests() map[string]abi.SummaryRequest {
	random := rand.New(rand.NewPCG(1, 2))
	// prose makes words of random letters, from the span that begins at first, and sentences of those.
	prose := func(first, span rune, letters int, space string, words int) func(size int) string {
		return func(size int) string {
			var text strings.Builder
			for n := 1; text.Len() < size; n++ {
				for range letters {
					text.WriteRune(first + random.Int32N(span))
				}
				if text.WriteString(space); n%words == 0 {
					text.WriteByte('\n')
				}
			}
			return strings.ToValidUTF8(text.String()[:size], "")
		}
	}
	request := func(level string, count, size, keywords int, text func(int) string) abi.SummaryRequest {
		r := abi.SummaryRequest{Level: level, Passages: make([]abi.Passage, count)}
		for i := range r.Passages {
			r.Passages[i] = abi.Passage{ID: strconv.Itoa(i), Text: text(size)}
			for range keywords {
				r.Passages[i].Keywords = append(r.Passages[i].Keywords, text(24))
			}
		}
		return r
	}
	// repeat fills a text with a pattern, in which # stands for a random word.
	repeat := func(pattern string) func(size int) string {
		word := prose('a', 26, 1, "", 1<<20)
		return func(size int) string {
			var text strings.Builder
			for text.Len() < size {
				text.WriteString(strings.ReplaceAll(pattern, "#", word(5)))
			}
			return text.String()[:size]
		}
	}
	requests := map[string]abi.SummaryRequest{"ordinary": request("segment", 40, 400, 0, prose('a', 4, 5, " ", 15))}
	for name, text := range map[string]func(int) string{
		"dense":    prose('a', 4, 3, " ", 120),
		"distinct": prose('a', 26, 4, " ", 1<<20),
		"lines":    prose('a', 26, 1, "", 1),
		"dots":     prose('A', 26, 1, ". ", 1<<20),
		"one word": prose('a', 26, 1, "", 1<<20),
		"cyrillic": prose('А', 64, 3, " ", 80),
		"han":      prose('一', 20000, 1, "", 167),
		"thai":     prose('ก', 4, 1, "", 167),
		"emoji":    prose('🌀', 200, 1, "", 125),
		"marks":    prose('\u0300', 100, 1, "", 1<<20),
		"wrapped":  repeat("# of\n"),
	} {
		segment := request("segment", 1000, 16, 0, text)
		segment.Passages[500].Text = text(256 << 10)
		requests[name+" segment"], requests[name+" year"] = segment, request("year", 2000, 1000, 10, text)
	}
	// Only events have markup. The bullets that a longer period gets have lost it.
	for name, pattern := range map[string]string{
		"log":    "1 2 09:00:00 1 2 3 [a] [b] \x1b[1m#\n",
		"logfmt": "a=b msg=\"#\"\n",
		"links":  "# a://# #@a.b 1a2b3c4 ",
		"colons": "#:[:",
	} {
		requests[name+" segment"] = request("segment", 1, 256<<10, 0, repeat(pattern))
	}
	return requests
}

func summarize(t testing.TB, in *Instance, input []byte) []byte {
	t.Helper()
	result, err := in.Invoke(abi.Summarize, input, &fakeEnv{})
	if err != nil || result.Status != abi.StatusOK {
		t.Fatalf("status %d, %v", result.Status, err)
	}
	return result.Output
}

// quotes reports whether a bullet is a part of a passage, whose wrapped lines it may have joined.
func quotes(bullet, passage string) bool {
	unwrap := strings.NewReplacer("\n", "", " ", "", "\x1b[1m", "")
	return strings.Contains(unwrap.Replace(passage), unwrap.Replace(bullet))
}

func TestTheStockSummarizerTakesTheWorstRequests(t *testing.T) {
	module := mustCompile(t, newEngine(t, ""), plugins.Summarizer())
	used := mustInstantiate(t, module, patient, nil)
	for name, request := range summaryRequests() {
		t.Run(name, func(t *testing.T) {
			input := abi.Marshal(&request)
			output := summarize(t, mustInstantiate(t, module, patient, nil), input)
			if !bytes.Equal(output, summarize(t, used, input)) {
				t.Error("a new instance and a used one disagree")
			}
			var summary abi.Summary
			if err := abi.Unmarshal(output, &summary); err != nil || summary.Title == "" || len(summary.Bullets) == 0 {
				t.Fatalf("got %+v, %v", summary, err)
			}
			for _, bullet := range summary.Bullets {
				at, err := strconv.Atoi(bullet.Sources[0])
				if err != nil || !quotes(strings.TrimSuffix(bullet.Text, "…"), request.Passages[at].Text) {
					t.Errorf("%q is not from passage %s", bullet.Text, bullet.Sources[0])
				}
			}
		})
	}
}

// FuzzStockSummarizer looks for a text on which its readers of markup and log records trap.
func FuzzStockSummarizer(f *testing.F) {
	f.Add("Retry the upload\n\nSee https://example.com/7, which is\nlong.\nAcked-by: Kim <kim@example.com>")
	f.Add("[01 Mar 09:00] <kim> \x0304é\n2024-03-01 09:00:00 UTC [41] \x1b[31mERROR:\x1b[0m 磁盘")
	f.Add(`{"level":"warn","msg":"caf\u00e9 \ud83d"}` + "\nlevel=info msg=\"a \\\"b\"")
	in := mustInstantiate(f, mustCompile(f, newEngine(f, ""), plugins.Summarizer()), patient, nil)
	f.Fuzz(func(t *testing.T, text string) {
		passage := abi.Passage{ID: "e1", Text: strings.ToValidUTF8(text, "é")}
		summarize(t, in, abi.Marshal(&abi.SummaryRequest{Level: "segment", Passages: []abi.Passage{passage}}))
	})
}

func BenchmarkStockSummarizer(b *testing.B) {
	module := mustCompile(b, newEngine(b, ""), plugins.Summarizer())
	for name, request := range summaryRequests() {
		b.Run(name, func(b *testing.B) {
			in, input := mustInstantiate(b, module, patient, nil), abi.Marshal(&request)
			for b.Loop() {
				summarize(b, in, input)
			}
			b.ReportMetric(float64(in.MemorySize())/(1<<20), "MiB")
		})
	}
}
