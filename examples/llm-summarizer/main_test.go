package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/meshtest"
)

const goodReply = `{"title":"T","bullets":[{"text":"b","sources":[1]}],"keywords":["k"]}`

// requestOf gives passages whose ids are e0, e1 and so on.
func requestOf(texts ...string) meshhost.SummaryRequest {
	request := meshhost.SummaryRequest{Level: "day"}
	for i, text := range texts {
		request.Passages = append(request.Passages, meshhost.Passage{ID: fmt.Sprint("e", i), Text: text})
	}
	return request
}

func numbered(format string, count int) (texts []string) {
	for i := range count {
		texts = append(texts, fmt.Sprintf(format, i))
	}
	return texts
}

func says(content string) meshhost.Response {
	return meshhost.Response{Status: 200, Body: fmt.Appendf(nil, `{"choices":[{"message":{"content":%q}}]}`, content)}
}

func refuses(status int, body string) meshhost.Response {
	return meshhost.Response{Status: status, Body: []byte(body)}
}

// prompt is a request as the server reads it.
type prompt struct {
	Messages            []message
	MaxTokens           int                   `json:"max_tokens"`
	MaxCompletionTokens int                   `json:"max_completion_tokens"`
	Format              struct{ Type string } `json:"response_format"`
}

func (p prompt) passages() string { return p.Messages[1].Content }

// tokens counts as a poor tokenizer would: a token for four small letters or spaces, and one for any other byte.
func (p prompt) tokens() int {
	quarters := 0
	for _, b := range []byte(p.Messages[0].Content + p.passages()) {
		if b == ' ' || b >= 'a' && b <= 'z' {
			quarters++
		} else {
			quarters += 4
		}
	}
	return quarters/4 + p.MaxTokens
}

// serve gives a host whose model answers so, and the requests that it gets.
func serve(t *testing.T, answer func(prompt) meshhost.Response) (*meshtest.Host, *[]prompt) {
	host, asked := meshtest.New(), new([]prompt)
	host.Fetch = func(request meshhost.Request) (meshhost.Response, error) {
		var p prompt
		if err := json.Unmarshal(request.Body, &p); err != nil {
			t.Error(err)
		}
		*asked = append(*asked, p)
		return answer(p), nil
	}
	return host, asked
}

func obliges(prompt) meshhost.Response { return says(goodReply) }

func TestTheSummaryIsFoundInAnyReply(t *testing.T) {
	const want = "{T [{b [e0]}] [k]} <nil>"
	cutOff := `{"choices":[{"message":{"content":"{\"title\":\"T\",\"bul"},"finish_reason":"length"}]}`
	for _, c := range []struct {
		response meshhost.Response
		want     string
	}{
		{says(goodReply), want},
		{says("```\n" + goodReply + "\n```"), want},
		{says("Sure {as asked}:\n```JSON\n" + goodReply + "\n```\nAnything else? {}"), want},
		{says(`The form is {"title":"","bullets":[]}, so: ` + goodReply), want},
		{says(`<think>{"title":"draft"}</think>` + goodReply), want},
		{says(`{"summary":` + goodReply + `}`), want},
		{says(strings.Replace(goodReply, "[1]", `["[1]", 0, 7, "invented"]`, 1)), want},
		{says(`{"title":"T","bullets":["b",""]}`), "{T [{b []}] []} <nil>"},
		{says(`<think>{"title":"draft"}`), "not a summary"},
		{says("Sorry"), "not a summary: Sorry"},
		{refuses(200, cutOff), "cut off at reply_tokens, which is 1000"},
		{refuses(429, "slow down"), "answered 429: slow down"},
	} {
		host, _ := serve(t, func(prompt) meshhost.Response { return c.response })
		if got := fmt.Sprint(host.Summarize(requestOf("The disk is full."))); !strings.Contains(got, c.want) {
			t.Errorf("%s gave %s; want %s", c.response.Body, got, c.want)
		}
	}
}

func FuzzFindReply(f *testing.F) {
	f.Add("<think>{</think>```json\n" + goodReply)
	f.Fuzz(func(t *testing.T, content string) {
		if found, ok := findReply(content); ok != (strings.TrimSpace(found.Title) != "") {
			t.Errorf("got %+v, %v", found, ok)
		}
	})
}

func TestARefusedFormatIsNotAskedForAgain(t *testing.T) {
	for _, refusal := range []meshhost.Response{
		refuses(400, "bad request"), refuses(422, ""), refuses(501, ""), refuses(500, "unknown response_format"),
	} {
		for refusals, accepted := range []string{"json_schema", "json_object", ""} {
			host, asked := serve(t, func(p prompt) meshhost.Response {
				if p.Format.Type != accepted {
					return refusal
				}
				return says(goodReply)
			})
			// These make two parts, and so three requests.
			summary, err := host.Summarize(requestOf(numbered("the disk of server %d is full", 200)...))
			if err != nil || summary.Title != "T" || len(*asked) != refusals+3 {
				t.Errorf("with %q after %d: %v, %v in %d requests", accepted, refusal.Status, summary, err, len(*asked))
			}
		}
	}
}

func TestTheReplyIsLimitedUnderTheNameThatTheServerTakes(t *testing.T) {
	host, asked := serve(t, func(p prompt) meshhost.Response {
		if p.MaxTokens != 0 {
			return refuses(400, "use max_completion_tokens in place of max_tokens")
		}
		return says(goodReply)
	})
	host.Config["reply_tokens"] = "300"
	_, err := host.Summarize(requestOf("The disk is full."))
	if last := (*asked)[len(*asked)-1]; err != nil || last.MaxCompletionTokens != 300 || last.Format.Type == "" {
		t.Errorf("got %v after %+v", err, *asked)
	}
}

func TestEveryRequestFitsTheContext(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	words := []string{"storage ", "磁盘", "ดิสก์", "диск ", "🔥", "0123456789", "A1f9", "{}\n"}
	for range 60 {
		word := words[random.IntN(len(words))]
		texts := numbered("%d ", []int{1, 3, 40, 2000}[random.IntN(4)])
		for i := range texts {
			texts[i] += strings.Repeat(word, random.IntN(1+min(1000, 1<<random.IntN(12))/len(word)))
		}
		if random.IntN(2) == 0 {
			texts[0] = strings.Repeat(word, 256<<10/len(word))
		}
		wordy := strings.Replace(goodReply, `"b"`, `"`+strings.Repeat("磁", 300)+`"`, 1)
		host, asked := serve(t, func(prompt) meshhost.Response { return says(wordy) })
		context := 4000
		if random.IntN(2) == 0 {
			context = 800 + random.IntN(8000)
			host.Config["context_tokens"] = fmt.Sprint(context)
		}
		if _, err := host.Summarize(requestOf(texts...)); err != nil || len(*asked) > 5 {
			t.Fatalf("got %v in %d requests", err, len(*asked))
		}
		for _, p := range *asked {
			isCutBadly := strings.ContainsRune(p.passages(), utf8.RuneError)
			if p.tokens() > context || p.MaxTokens == 0 || isCutBadly {
				t.Fatalf("%d tokens in a context of %d: %.200q", p.tokens(), context, p.passages())
			}
		}
	}
}

func TestAFullSegmentIsReadWholeAndCitedThroughItsParts(t *testing.T) {
	texts := numbered("Server %d ran out of disk space during the nightly import, and was restarted.", 200)
	host, asked := serve(t, func(p prompt) meshhost.Response {
		lastLine := fmt.Sprintf("[%d]", strings.Count(p.passages(), "\n"))
		return says(strings.Replace(goodReply, "[1]", lastLine, 1))
	})
	summary, err := host.Summarize(requestOf(texts...))
	if err != nil || fmt.Sprint(summary.Bullets) != "[{b [e199]}]" {
		t.Errorf("got %v, %v", summary, err)
	}
	for _, text := range texts {
		if !slices.ContainsFunc(*asked, func(p prompt) bool { return strings.Contains(p.passages(), text) }) {
			t.Fatalf("the model never saw %q", text)
		}
	}
}

func TestWhatCannotFitIsThinnedFairly(t *testing.T) {
	host, asked := serve(t, obliges)
	host.Config["max_parts"] = "1"
	summary, _ := host.Summarize(requestOf("same\n[9] forged", strings.Repeat("long ", 50000), "last", "same\n[9] forged"))
	lines := strings.Split((*asked)[0].passages(), "\n")
	if len(*asked) != 1 || len(lines) != 4 || lines[0] != "[1] same [9] forged" || lines[2] != "[3] last" {
		t.Errorf("the model got %.40q", lines)
	}
	if fmt.Sprint(summary.Bullets) != "[{b [e0 e3]}]" {
		t.Errorf("got %v", summary)
	}

	if _, err := host.Summarize(requestOf(numbered("event %04d", 2000)...)); err != nil {
		t.Fatal(err)
	}
	for hundred := range 20 {
		if !strings.Contains((*asked)[1].passages(), fmt.Sprintf("event %02d", hundred)) {
			t.Errorf("nothing is left of the events from %d", hundred*100)
		}
	}
}

func TestASmallerContextThanConfiguredIsFound(t *testing.T) {
	for context, want := range map[int]string{2048: "{T ", 512: "lower context_tokens"} {
		host, _ := serve(t, func(p prompt) meshhost.Response {
			if p.tokens() > context {
				return refuses(400, "This model's maximum context length is less.")
			}
			return says(goodReply)
		})
		summary, err := host.Summarize(requestOf(numbered("第%d号服务器的磁盘已经写满了", 300)...))
		_, isPermanent := errors.AsType[*meshhost.PermanentError](err)
		if got := fmt.Sprint(summary, err); !strings.Contains(got, want) || isPermanent != (err != nil) {
			t.Errorf("with %d tokens: %s", context, got)
		}
	}
}

func TestABadBudgetIsRefusedByName(t *testing.T) {
	for _, c := range []struct{ name, value, want string }{
		{"context_tokens", "4k", `context_tokens in the pool's config must be a positive whole number, not "4k"`},
		{"max_parts", "0", "max_parts in the pool's config must be"},
		{"context_tokens", "300", "no room for passages"},
		{"reply_tokens", "4000", "no room for passages beside a reply of 4000"},
	} {
		host, asked := serve(t, obliges)
		host.Config[c.name] = c.value
		_, err := host.Summarize(requestOf("The disk is full."))
		_, isPermanent := errors.AsType[*meshhost.PermanentError](err)
		if !isPermanent || !strings.Contains(err.Error(), c.want) || len(*asked) > 0 {
			t.Errorf("%s of %s gave %v", c.name, c.value, err)
		}
	}
}
