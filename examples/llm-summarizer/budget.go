package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

// All sizes here are in tokens.
const (
	// templateTokens allows for what a server's chat template puts around the messages.
	templateTokens = 100
	// lineTokens allows for a line's number and its end.
	lineTokens = 8
	// minRoom is the least room for passages that is worth a request.
	minRoom = 200
	// minShare is the length below which passages are left out rather than cut further.
	minShare = 60
)

// budget is what the pool's config allows for one summary.
type budget struct {
	// context holds a request and its reply together.
	context, reply int
	// parts is the most requests over which the passages are spread. One more joins their summaries.
	parts int
}

func readBudget(c *meshhost.Context) (b budget, err error) {
	b.context, err = positiveSetting(c, "context_tokens", 4000)
	if err != nil {
		return b, err
	}
	b.reply, err = positiveSetting(c, "reply_tokens", min(b.context/4, 4000))
	if err != nil {
		return b, err
	}
	b.parts, err = positiveSetting(c, "max_parts", 4)
	if err != nil {
		return b, err
	}
	if b.passageRoom(instructions) < minRoom {
		return b, fmt.Errorf("context_tokens of %d leaves no room for passages beside a reply of %d", b.context, b.reply)
	}
	return b, nil
}

func positiveSetting(c *meshhost.Context, name string, fallback int) (int, error) {
	text, found := c.Config(name)
	if !found {
		return fallback, nil
	}
	value, err := strconv.ParseInt(text, 10, 32)
	if err != nil || value < 1 {
		return 0, fmt.Errorf("%s in the pool's config must be a positive whole number, not %q", name, text)
	}
	return int(value), nil
}

func (b budget) passageRoom(system string) int {
	return b.context - b.reply - templateTokens - countTokens(system)
}

// head gives the longest start of a text that is estimated to have at most limit tokens, and that estimate.
//
// The plugin does not know the model's tokenizer, and some servers cut a long prompt without saying so, so the estimate
// errs high. Every byte counts as a token, which is the worst that byte-level tokenizers do, and is near what they do
// to digits and to scripts that they saw little of. Only runs of small ASCII letters, with the space before them, count
// less: a token for every three letters.
func head(text string, limit int) (start string, tokens int) {
	letters := 0
	for at := 0; at < len(text); {
		_, size := utf8.DecodeRuneInString(text[at:])
		cost := size
		if isSmallLetter(text[at]) {
			if letters%3 != 0 {
				cost = 0
			}
			letters++
		} else {
			letters = 0
			if text[at] == ' ' && at+1 < len(text) && isSmallLetter(text[at+1]) {
				cost = 0
			}
		}
		if tokens+cost > limit {
			return text[:at], tokens
		}
		tokens += cost
		at += size
	}
	return text, tokens
}

func isSmallLetter(b byte) bool { return b >= 'a' && b <= 'z' }

func countTokens(text string) int {
	_, tokens := head(text, len(text))
	return tokens
}

// entry is one line of a prompt.
type entry struct {
	text   string
	tokens int
	// sources are the ids of the passages that it stands for.
	sources []string
}

// newEntry puts the text on one line, so that none of it can pass for another passage.
func newEntry(text string, sources []string) entry {
	var line strings.Builder
	for word := range strings.FieldsSeq(text) {
		line.WriteString(word)
		line.WriteByte(' ')
	}
	text = strings.TrimSuffix(line.String(), " ")
	return entry{text, countTokens(text), sources}
}

// entriesOf gives one entry for all the passages that say the same.
func entriesOf(passages []meshhost.Passage) []entry {
	var entries []entry
	places := map[string]int{}
	for _, p := range passages {
		if strings.TrimSpace(p.Text) == "" {
			continue
		}
		if p.Role != "" {
			p.Text = p.Role + ": " + p.Text
		}
		if _, found := places[p.Text]; !found {
			places[p.Text] = len(entries)
			entries = append(entries, newEntry(p.Text, nil))
		}
		e := &entries[places[p.Text]]
		e.sources = append(e.sources, p.ID)
	}
	return entries
}

// divide spreads the entries, in order, over at most maxParts parts that each fit the room.
func divide(entries []entry, room, maxParts int) [][]entry {
	// Parts are seldom filled to the last token, so the first try may need one too many.
	for total := room * maxParts; ; total -= total / 10 {
		parts := pack(shrink(entries, total), room)
		if len(parts) <= maxParts {
			return parts
		}
	}
}

// shrink makes the entries fit a total. It cuts the longest first, and then leaves out entries at even distances.
func shrink(entries []entry, total int) []entry {
	kept := entries
	for fairShare(kept, total) < minShare && len(kept) > 1 {
		kept = make([]entry, len(kept)*9/10)
		for i := range kept {
			kept[i] = entries[(2*i+1)*len(entries)/(2*len(kept))]
		}
	}
	share := fairShare(kept, total)
	kept = slices.Clone(kept)
	for i, e := range kept {
		if e.tokens > share {
			kept[i].text, kept[i].tokens = head(e.text, share)
		}
	}
	return kept
}

// fairShare gives the length to which entries must be cut so that they fit a total.
func fairShare(entries []entry, total int) int {
	sizes := make([]int, len(entries))
	for i, e := range entries {
		sizes[i] = e.tokens
	}
	slices.Sort(sizes)
	left := total - lineTokens*len(entries)
	for i, size := range sizes {
		share := left / (len(sizes) - i)
		if size > share {
			return share
		}
		left -= size
	}
	return total
}

// pack fills one part after another. An entry that is longer than a part runs on over several.
func pack(entries []entry, room int) [][]entry {
	var parts [][]entry
	free := 0
	for _, e := range entries {
		for rest := e.text; rest != ""; {
			text, tokens := head(rest, room-lineTokens)
			rest = rest[len(text):]
			if tokens+lineTokens > free {
				parts = append(parts, nil)
				free = room
			}
			last := len(parts) - 1
			parts[last] = append(parts[last], entry{text, tokens, e.sources})
			free -= tokens + lineTokens
		}
	}
	return parts
}
