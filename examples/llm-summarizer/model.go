package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

// responseFormats are the ways to ask for JSON, the strictest first. Servers differ in which they accept, and
// the last is to ask only in words.
var responseFormats = []string{
	`{"type": "json_schema", "json_schema": {"name": "summary", "schema": {
		"type": "object", "required": ["title", "bullets", "keywords"], "additionalProperties": false,
		"properties": {
			"title": {"type": "string", "minLength": 1, "maxLength": 100},
			"bullets": {"type": "array", "maxItems": 5, "items": {
				"type": "object", "required": ["text", "sources"], "additionalProperties": false,
				"properties": {
					"text": {"type": "string", "maxLength": 300},
					"sources": {"type": "array", "maxItems": 8, "items": {"type": "integer"}}}}},
			"keywords": {"type": "array", "maxItems": 10, "items": {"type": "string", "maxLength": 40}}}}}}`,
	`{"type": "json_object"}`,
	"",
}

type message struct {
	Role    string `json:"role"`
	Content string `json:"content"`
}

// model is the endpoint, with what its refusals have shown of it during one summary.
type model struct {
	c           *meshhost.Context
	url, name   string
	headers     map[string]string
	replyTokens int
	// replyLimitField is the name under which the server takes replyTokens.
	replyLimitField string
	// formats are those that it has not refused.
	formats []string
}

func newModel(c *meshhost.Context, replyTokens int) *model {
	m := &model{c: c, replyTokens: replyTokens, replyLimitField: "max_tokens", formats: responseFormats}
	m.url, _ = c.Config("url")
	m.name, _ = c.Config("model")
	m.headers = map[string]string{"Content-Type": "application/json"}
	if key, _ := c.Config("api_key"); key != "" {
		m.headers["Authorization"] = "Bearer " + key
	}
	return m
}

// ask gets one summary, and asks again in another way for as long as a refusal suggests one.
func (m *model) ask(system, user string) (reply, error) {
	for {
		response, err := m.post([]message{{"system", system}, {"user", user}})
		if err != nil {
			return reply{}, fetchError(cmp.Or(m.url, "the url that the pool's config lacks"), err)
		}
		switch {
		case response.Status == 200:
			return m.read(response)
		case m.replyLimitField == "max_tokens" && refusesMaxTokens(response):
			m.replyLimitField = "max_completion_tokens"
		case isTooLong(response):
			return reply{}, fmt.Errorf("%w: %.200s", errTooLong, response.Body)
		case len(m.formats) > 1 && mayRefuseFormat(response):
			m.formats = m.formats[1:]
		default:
			return reply{}, responseError(m.url, response)
		}
	}
}

func (m *model) post(messages []message) (meshhost.Response, error) {
	request := map[string]any{"model": m.name, "messages": messages, m.replyLimitField: m.replyTokens}
	if m.formats[0] != "" {
		request["response_format"] = json.RawMessage(m.formats[0])
	}
	var body bytes.Buffer
	if err := json.NewEncoder(&body).Encode(request); err != nil {
		return meshhost.Response{}, err
	}
	return m.c.Fetch(meshhost.Request{Method: "POST", URL: m.url, Headers: m.headers, Body: body.Bytes()})
}

func (m *model) read(response meshhost.Response) (reply, error) {
	var completion struct {
		Choices []struct {
			Message      message
			FinishReason string `json:"finish_reason"`
		}
	}
	if json.Unmarshal(response.Body, &completion) != nil || len(completion.Choices) == 0 {
		return reply{}, responseError(m.url, response)
	}
	choice := completion.Choices[0]
	found, ok := findReply(choice.Message.Content)
	switch {
	case ok:
		return found, nil
	case choice.FinishReason == "length":
		return reply{}, fmt.Errorf("the model's reply was cut off at reply_tokens, which is %d: %.200s",
			m.replyTokens, choice.Message.Content)
	}
	return reply{}, fmt.Errorf("the model's reply is not a summary: %.200s", choice.Message.Content)
}
