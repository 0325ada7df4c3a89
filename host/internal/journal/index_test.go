package journal

import (
	"encoding/hex"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func eventDocumentID(number int) string {
	return hex.EncodeToString([]byte(position{Number: uint64(number)}.key()))
}

func indexOf(t testing.TB, dir string, texts ...string) *index {
	x, err := newIndex(dir, "epoch")
	testkit.Check(t, err)
	t.Cleanup(func() { _ = x.Close() })
	update := indexUpdate{Documents: map[string]indexDocument{}}
	for i, text := range texts {
		update.Documents[eventDocumentID(i)] = indexDocument{Text: text}
	}
	testkit.Check(t, x.add(update))
	return x
}

// numbersFound gives those of the texts that match, best first.
func numbersFound(t *testing.T, x *index, words string) string {
	matches, err := x.find(t.Context(), SearchQuery{Words: words, Limit: defaultHits})
	testkit.Check(t, err)
	var numbers []string
	for _, m := range matches {
		at, _ := positionOfDocument(m.ID)
		numbers = append(numbers, strconv.FormatUint(at.Number, 10))
	}
	return strings.Join(numbers, " ")
}

func TestWordsAreFoundAsPeopleTypeThem(t *testing.T) {
	x := indexOf(t, "", []string{
		0:  "java.io.FileNotFoundException in Orders.load",
		1:  "can't read app.settings.toml: ERR_DISK_FULL",
		2:  "The router’s lamp and Priya's cable",
		3:  "Crème brûlée in São Paulo, then cafe\u0301 on Große Straße in Łódź",
		4:  "\x1b[1;33mWarn\x1b[0ming from #033[32mnginx#033[0m \x1b]8;;http://grafana\x07link\x1b]8;;\x07",
		5:  "tenant:acme called HTTPServer.closeAll on v1.2.3 at 10.0.0.1",
		6:  "other.toml has v1.3.2 at 10.1.0.0, and a file was not found with no exception",
		7:  "Ёлка ΟΔΌΣ İstanbul мой soft\u00adware",
		8:  "мои カード कम",
		9:  "カート काम",
		10: "l'été d'avant",
		11: "watch youtube with redis:v7.2.4 at 192.168.0.1,192.168.0.2 for order,12345,67890",
		12: "you take the tube with v7.5.2, and retry 1 after 5s, for two APIs and URLs",
	}...)
	for words, want := range map[string]string{
		"FileNotFoundException": "0", "filenotfoundexception": "0", "io.FileNotFoundException": "0", "load": "0",
		"settings": "1", "settings.toml": "1", "disk_full": "1", "ERR_DISK_FULL": "1", "disk": "1",
		"router": "2", "router's": "2", "priya": "2", "s": "",
		"creme": "3", "BRULEE": "3", "café": "3", "cafe": "3", "strasse": "3", "lodz": "3", "sao": "3",
		"warning": "4", "nginx": "4", "link": "4", "33m": "", "0m": "", "\x1b[32mnginx": "4",
		"acme": "5", "tenant:acme": "5", "server": "5", "close": "5", "v1.2.3": "5", "10.0.0.1": "5", "10": "",
		"елка": "7", "οδος": "7", "istanbul": "7", "software": "7",
		"мой": "7", "мои": "8", "कम": "8", "काम": "9", "ード": "8 9", "ド": "8",
		"YouTube": "11", "v7.2.4": "11", "192.168.0.2": "11", "12345": "11", "v7.2": "", "1.5s": "",
		"api": "12", "url": "12", "ls": "", "grafana": "4",
		"ete": "10", "avant": "10", "...": "",
	} {
		if got := numbersFound(t, x, words); got != want {
			t.Errorf("%q found %q, not %q", words, got, want)
		}
	}
}

func TestAHitShowsThePlaceThatMatches(t *testing.T) {
	filler := strings.Repeat("nothing to see here ", 100)
	for _, c := range []struct{ text, words, passage string }{
		{"short\n\ttext", "text", "short text"},
		{"\x1b[31mTimeout\x1b[0m again", "timeout", "Timeout again"},
		{filler + "the disk is slow " + filler + "the disk is full " + filler, "disk full", "the disk is full"},
		{strings.Repeat("无关", 900) + "连接超时" + strings.Repeat("无关", 900), "超时", "连接超时"},
		{"ล่ม " + filler + "at com.shop.Cart.add " + filler, "cart", "at com.shop.Cart.add"},
		{filler + filler + "Happy DÉPLOYING " + filler, "happiness deploys", "Happy DÉPLOYING"},
		{filler + "last", "last", "here last"},
	} {
		hit := wire.Hit{Text: c.text}
		matches := termsOf(c.words).focus(&hit)
		if !matches || !strings.Contains(hit.Passage, c.passage) {
			t.Errorf("%q gave the passage %q", c.words, hit.Passage)
		}
		if hit.Text != c.text && (len(c.text) <= maxHitSize || !strings.Contains(hit.Text, c.passage)) {
			t.Errorf("%q gave the text %q", c.words, hit.Text)
		}
	}
}

func TestAMatchIsFoundWhereverItIsInALongText(t *testing.T) {
	for before := 1000; before < 1100; before++ {
		hit := wire.Hit{Text: "disk " + strings.Repeat("x ", before) + "the disk is full" + strings.Repeat(" y", 2000)}
		termsOf("disk full").focus(&hit)
		if !strings.Contains(hit.Passage, "the disk is full") {
			t.Fatalf("after %d words the passage is %q", before, hit.Passage)
		}
	}
}

func FuzzPassage(f *testing.F) {
	f.Add("a.b_cD \x1b[1mé ｶﾞ ล่ม it's", "cD é", uint8(40))
	f.Add("㍿数据 İ", "数据", uint8(200))
	f.Fuzz(func(t *testing.T, piece, words string, repeats uint8) {
		if !utf8.ValidString(piece) || len(piece) > 500 {
			return
		}
		hit := wire.Hit{Text: strings.Repeat(piece, int(repeats))}
		termsOf(words).focus(&hit)
		const marks = 2 * len("…")
		fits := len(hit.Text) <= maxHitSize+marks && len(hit.Passage) <= hitPassageSize+marks
		if !fits || !utf8.ValidString(hit.Text) || !utf8.ValidString(hit.Passage) {
			t.Fatalf("got %q and %q", hit.Text, hit.Passage)
		}
		wordsQuery(eventField, words)
	})
}

func TestOnlyTheLowestSummaryThatAddsAMatchIsAHit(t *testing.T) {
	summary := func(id string, first, last int64) summaryMatch {
		return summaryMatch{match: match{ID: "toc:" + id, Score: float64(first)}, first: first, last: last}
	}
	kept := withoutRepeats([]summaryMatch{
		summary("year:a", 0, 999), summary("day:a", 0, 99), summary("day:b", 100, 199), summary("day:c", 200, 299),
		summary("segment:a", 10, 20), summary("segment:b", 110, 120), summary("segment:c", 130, 130),
	}, []int64{130, 20})
	if got := fmt.Sprint(kept); got != "[{toc:day:c 200} {toc:segment:b 110}]" {
		t.Errorf("got %s", got)
	}
}

func termsInFiles(t *testing.T, x *index) (terms []string) {
	dictionary, err := x.FieldDict(eventField)
	testkit.Check(t, err)
	for {
		entry, err := dictionary.Next()
		testkit.Check(t, err)
		if entry == nil {
			testkit.Check(t, dictionary.Close())
			return terms
		}
		terms = append(terms, entry.Term)
	}
}

func TestErasedWordsLeaveTheFilesOfTheIndex(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "index")
	texts := append([]string{"hunter2", "hunter3"}, slices.Repeat([]string{"stay"}, 50)...)
	x := indexOf(t, dir, texts...)
	for i, secret := range texts[:2] {
		removal := indexUpdate{Erases: true, Documents: map[string]indexDocument{eventDocumentID(i): {}}}
		removal.Last = uint64(i + 1)
		testkit.Check(t, x.add(removal))
		if !slices.Contains(termsInFiles(t, x), secret) {
			t.Fatal("a removal alone has cleared the files, so this test shows nothing")
		}
		testkit.Check(t, x.scrub(t.Context()))
		if terms := termsInFiles(t, x); slices.Contains(terms, secret) || !slices.Contains(terms, "stai") {
			t.Errorf("the files have %v", terms)
		}
		testkit.Eventually(t, "the old files are deleted", func() bool {
			files, _ := filepath.Glob(filepath.Join(dir, "store", "*.zap"))
			return len(files) == 1
		})
	}
}
