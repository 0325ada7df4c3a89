package main

import (
	"encoding/json"
	"strconv"
	"strings"
)

// maxJSONStarts bounds the places in a reply at which a summary is looked for.
const maxJSONStarts = 100

// reply is a summary as the model writes it.
type reply struct {
	Title    string
	Bullets  []point
	Keywords []string
}

// point is a bullet, with the numbers of the prompt's lines that it cites.
type point struct {
	text  string
	lines []int
}

// UnmarshalJSON also takes what models write when no schema binds them: a bare string, and numbers in quotes.
func (p *point) UnmarshalJSON(data []byte) error {
	if json.Unmarshal(data, &p.text) == nil {
		return nil
	}
	var object struct {
		Text    string
		Sources json.RawMessage
	}
	if err := json.Unmarshal(data, &object); err != nil {
		return err
	}
	p.text = object.Text
	for source := range strings.FieldsFuncSeq(string(object.Sources), isListPunctuation) {
		if line, err := strconv.Atoi(source); err == nil {
			p.lines = append(p.lines, line)
		}
	}
	return nil
}

func isListPunctuation(r rune) bool { return strings.ContainsRune("[],\" \t\r\n", r) }

// findReply gives the first JSON object that has a title, whatever prose or code fence is around it.
func findReply(content string) (reply, bool) {
	// A reasoning model may draft other summaries before its answer, or be cut off among them.
	if !strings.HasPrefix(strings.TrimSpace(content), "{") {
		_, answer, ended := strings.Cut(content, "</think>")
		if ended || strings.HasPrefix(strings.TrimSpace(content), "<think>") {
			content = answer
		}
	}
	for range maxJSONStarts {
		start := strings.IndexByte(content, '{')
		if start < 0 {
			break
		}
		var found reply
		err := json.NewDecoder(strings.NewReader(content[start:])).Decode(&found)
		if err == nil && strings.TrimSpace(found.Title) != "" {
			return found, true
		}
		content = content[start+1:]
	}
	return reply{}, false
}
