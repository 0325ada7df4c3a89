package wire

import (
	"encoding/json"
	"time"
)

// SourceJournal is where a plugin's events go.
const SourceJournal = "journal"

// Event is one thing that happened.
type Event struct {
	ID        string          `json:"event_id"`
	SessionID string          `json:"session_id"`
	Time      time.Time       `json:"timestamp"`
	Type      string          `json:"event_type"`
	Role      string          `json:"role"`
	Text      string          `json:"text"`
	Metadata  json.RawMessage `json:"metadata,omitempty"`
}

// Ingested counts the events of a request by what became of them.
type Ingested struct {
	Stored int `json:"stored"`
	// Duplicates were there already, with the same id and content.
	Duplicates int `json:"duplicates"`
	// Conflicts were not stored, because a different event has their id. FirstConflict is the first such id.
	Conflicts     int    `json:"conflicts,omitempty"`
	FirstConflict string `json:"first_conflict,omitempty"`
	// Expired were not stored, because they are older than the journal's retention.
	Expired int `json:"expired,omitempty"`
}

// Add counts the events of a later batch too.
func (all *Ingested) Add(batch Ingested) {
	all.Stored += batch.Stored
	all.Duplicates += batch.Duplicates
	all.Expired += batch.Expired
	if all.Conflicts == 0 {
		all.FirstConflict = batch.FirstConflict
	}
	all.Conflicts += batch.Conflicts
}

// DeletedEvents counts the events that a request has erased.
type DeletedEvents struct {
	Deleted int `json:"deleted"`
	// Pending says that events past a new retention are left to a later sweep, since their node has just started.
	Pending bool `json:"pending,omitempty"`
}

// JournalRetention is the body of GET and PUT /v1/journal/retention.
type JournalRetention struct {
	// MaxAge is how long after its timestamp an event is kept. Zero means for good.
	MaxAge Duration `json:"max_age"`
}

// EventPage is the body of GET /v1/journal/events. Next is the after that goes on, if there may be more.
type EventPage struct {
	Events []Event `json:"events"`
	Next   string  `json:"next,omitempty"`
}

// TOCState is where a node of the table of contents is in its life.
type TOCState string

// The states of a node.
const (
	TOCDraft    TOCState = "draft"
	TOCBuilding TOCState = "building"
	TOCComplete TOCState = "complete"
	TOCFailed   TOCState = "failed"
)

// Bullet is a point of a summary, with the events behind it.
type Bullet struct {
	Text     string   `json:"text"`
	EventIDs []string `json:"event_ids"`
}

// Summary is one version of a node. The first is a placeholder.
type Summary struct {
	Version  int       `json:"version"`
	Title    string    `json:"title"`
	Bullets  []Bullet  `json:"bullets"`
	Keywords []string  `json:"keywords"`
	Written  time.Time `json:"written_at"`
	// Events counts those that it covers.
	Events int `json:"event_count"`
}

// TOCNode is a segment or a period, with one of its versions.
type TOCNode struct {
	ID    string    `json:"node_id"`
	Level string    `json:"level"`
	Start time.Time `json:"start_time"`
	End   time.Time `json:"end_time"`
	State TOCState  `json:"state"`
	Error string    `json:"error,omitempty"`
	// Stale says that another version is due.
	Stale bool `json:"stale"`
	Summary
	// Children and Versions, which are the latest, are left out of lists.
	Children []string  `json:"children,omitempty"`
	Versions []Summary `json:"versions,omitempty"`
}

// TOC is the body of GET /v1/journal/toc.
type TOC struct {
	Nodes []TOCNode `json:"nodes"`
	Next  string    `json:"next,omitempty"`
}

// Hit is an event or a node that a search found.
type Hit struct {
	EventID string `json:"event_id,omitempty"`
	NodeID  string `json:"node_id,omitempty"`
	// Text is the whole text, or of a longer one the 1,000 bytes that have the best match.
	Text  string    `json:"text"`
	Time  time.Time `json:"timestamp"`
	Score float64   `json:"score"`
	// Passage is one line around the best match, without colour codes.
	Passage   string `json:"passage"`
	SessionID string `json:"session_id,omitempty"`
}

// Hits is the body of GET /v1/journal/search.
type Hits struct {
	Hits []Hit `json:"hits"`
	// Partial says that the index is still catching up.
	Partial bool `json:"partial,omitempty"`
}

// OutboxEntry is work that the journal has yet to do.
type OutboxEntry struct {
	Action string `json:"action"` // IndexEvent or UpdateToc
	Target string `json:"target"`
	// State is pending, processing, failed (it will be tried again) or set_aside.
	State    string `json:"state"`
	Attempts int    `json:"attempts"`
	Error    string `json:"error,omitempty"`
}

// JournalOutbox is the body of GET /v1/journal/outbox.
type JournalOutbox struct {
	Entries []OutboxEntry `json:"entries"`
	// More says that there are more of some kind than are listed.
	More bool `json:"more,omitempty"`
}

// Summarizer names the pool that summarizes, or none for the stock one.
type Summarizer struct {
	Pool string `json:"pool"`
}

// Rebuild is the body of POST /v1/journal/rebuild.
type Rebuild struct {
	// Summaries asks for a new version of every node, instead of a new index.
	Summaries bool `json:"summaries"`
}

// JournalStats counts what the journal holds.
type JournalStats struct {
	Events   int `json:"events"`
	Segments int `json:"segments"`
	// Unindexed and Unsummarized count outbox entries. Periods that wait for their rollup are not among them.
	Unindexed    int    `json:"unindexed"`
	Unsummarized int    `json:"unsummarized"`
	SetAside     int    `json:"set_aside"`
	Summarizer   string `json:"summarizer"`
}

// Stats is the body of GET /v1/stats.
type Stats struct {
	Status
	// Disk has the bytes of each part of this node's data folder.
	Disk    map[string]int64 `json:"disk"`
	Journal JournalStats     `json:"journal"`
}
