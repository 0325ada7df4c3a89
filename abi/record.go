package abi

// Number is a lone integer.
type Number struct {
	Value int64
}

func (r *Number) fields(c *codec) {
	c.integer(&r.Value)
}

// Pair is a key and its value.
type Pair struct {
	Key   string
	Value []byte
}

func (r *Pair) fields(c *codec) {
	c.text(&r.Key)
	c.bytes(&r.Value)
}

// Pairs is what config_list yields, in key order.
type Pairs struct {
	Items []Pair
}

func (r *Pairs) fields(c *codec) {
	records(c, &r.Items)
}

// Page is what state_scan yields, in key order.
type Page struct {
	Items []Pair
	More  bool // the range goes on after the last item
}

func (r *Page) fields(c *codec) {
	records(c, &r.Items)
	c.flag(&r.More)
}

// Route is where a call goes instead, after StatusReroute.
type Route struct {
	To  string // a value of the call route's ?to=, or empty to go by Key
	Key string // the key of the rerouted call
}

func (r *Route) fields(c *codec) {
	c.text(&r.To)
	c.text(&r.Key)
}

// VersionChange is the input of Upgrade. After a rollback To is below From.
type VersionChange struct {
	From       int64
	To         int64
	FromModule string // differs from ToModule if the pool was pointed at another name
	ToModule   string
}

func (r *VersionChange) fields(c *codec) {
	c.integer(&r.From)
	c.integer(&r.To)
	c.text(&r.FromModule)
	c.text(&r.ToModule)
}

// Node is a member of the cluster.
type Node struct {
	ID           int64
	Address      string
	Labels       []Pair
	Load         int64 // containers that it owns
	HoldsReplica bool  // it has a copy of the container's state
}

// Label gives the value of one of the node's labels, and whether it has it.
func (r *Node) Label(key string) (string, bool) {
	for _, label := range r.Labels {
		if label.Key == key {
			return string(label.Value), true
		}
	}
	return "", false
}

func (r *Node) fields(c *codec) {
	c.integer(&r.ID)
	c.text(&r.Address)
	records(c, &r.Labels)
	c.integer(&r.Load)
	c.flag(&r.HoldsReplica)
}

// Recovery is the input of ScheduleRecover.
type Recovery struct {
	Pool       string
	Container  int64
	Dead       Node
	Candidates []Node
}

func (r *Recovery) fields(c *codec) {
	c.text(&r.Pool)
	c.integer(&r.Container)
	c.record(&r.Dead)
	records(c, &r.Candidates)
}

// Reply is one container's part of a fan-out.
type Reply struct {
	Container    int64
	Node         int64
	Output       []byte
	ErrorCode    string // empty on success
	ErrorMessage string
}

func (r *Reply) fields(c *codec) {
	c.integer(&r.Container)
	c.integer(&r.Node)
	c.bytes(&r.Output)
	c.text(&r.ErrorCode)
	c.text(&r.ErrorMessage)
}

// Replies is the input of Aggregate, in container order.
type Replies struct {
	Items []Reply
}

func (r *Replies) fields(c *codec) {
	records(c, &r.Items)
}

// JobRun is the input of Job.
type JobRun struct {
	Name       string
	Scheduled  int64 // Unix nanoseconds
	Input      []byte
	Checkpoint []byte // where an unfinished run left off
}

func (r *JobRun) fields(c *codec) {
	c.text(&r.Name)
	c.integer(&r.Scheduled)
	c.bytes(&r.Input)
	c.bytes(&r.Checkpoint)
}

// Passage is an event or a child summary to be summarized.
type Passage struct {
	ID       string
	Time     int64 // Unix nanoseconds
	Role     string
	Text     string
	Keywords []string
}

func (r *Passage) fields(c *codec) {
	c.text(&r.ID)
	c.integer(&r.Time)
	c.text(&r.Role)
	c.text(&r.Text)
	list(c, &r.Keywords, c.text)
}

// SummaryRequest is the input of Summarize.
type SummaryRequest struct {
	Level    string // segment, day, week, month or year
	Passages []Passage
}

func (r *SummaryRequest) fields(c *codec) {
	c.text(&r.Level)
	records(c, &r.Passages)
}

// Bullet is one point of a Summary.
type Bullet struct {
	Text    string
	Sources []string // ids of the passages behind it
}

func (r *Bullet) fields(c *codec) {
	c.text(&r.Text)
	list(c, &r.Sources, c.text)
}

// Summary is the output of Summarize.
type Summary struct {
	Title    string
	Bullets  []Bullet
	Keywords []string
}

func (r *Summary) fields(c *codec) {
	c.text(&r.Title)
	records(c, &r.Bullets)
	list(c, &r.Keywords, c.text)
}

// DueTimer is the input of Timer.
type DueTimer struct {
	Name    string
	Due     int64 // Unix nanoseconds
	Payload []byte
}

func (r *DueTimer) fields(c *codec) {
	c.text(&r.Name)
	c.integer(&r.Due)
	c.bytes(&r.Payload)
}

// RetryAfter is the output that goes with StatusRetryAfter.
type RetryAfter struct {
	Delay   int64 // nanoseconds
	Message string
}

func (r *RetryAfter) fields(c *codec) {
	c.integer(&r.Delay)
	c.text(&r.Message)
}

// Delivery is the input of Message.
type Delivery struct {
	Source string // container, topic or stream
	Topic  string // the topic, or the stream's name
	ID     string
	From   string // pool/container, or a node's id
	Key    string
	Body   []byte
}

func (r *Delivery) fields(c *codec) {
	c.text(&r.Source)
	c.text(&r.Topic)
	c.text(&r.ID)
	c.text(&r.From)
	c.text(&r.Key)
	c.bytes(&r.Body)
}

// Outgoing is the argument of send.
type Outgoing struct {
	Pool  string // empty for the sender's own
	Key   string // picks the container
	Topic string
	Body  []byte
}

func (r *Outgoing) fields(c *codec) {
	c.text(&r.Pool)
	c.text(&r.Key)
	c.text(&r.Topic)
	c.bytes(&r.Body)
}

// Publication is the argument of publish.
type Publication struct {
	Kind string // topic or stream
	Name string
	Body []byte
}

func (r *Publication) fields(c *codec) {
	c.text(&r.Kind)
	c.text(&r.Name)
	c.bytes(&r.Body)
}

// HTTPRequest is the argument of http_request.
type HTTPRequest struct {
	Method  string
	URL     string
	Headers []Pair
	Body    []byte
}

func (r *HTTPRequest) fields(c *codec) {
	c.text(&r.Method)
	c.text(&r.URL)
	records(c, &r.Headers)
	c.bytes(&r.Body)
}

// HTTPResponse is what http_request yields.
type HTTPResponse struct {
	Status  int64
	Headers []Pair
	Body    []byte
}

func (r *HTTPResponse) fields(c *codec) {
	c.integer(&r.Status)
	records(c, &r.Headers)
	c.bytes(&r.Body)
}
