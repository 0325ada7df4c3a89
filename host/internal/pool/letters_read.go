package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pb"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// LetterPageSize is where the bodies and reasons of a page of dead letters end it. Escaped as JSON, it fits a peer's reply.
const LetterPageSize = 2 << 20

// LetterQuery asks for dead letters in the order of their names.
type LetterQuery struct {
	// Pools has the id of each pool to search, by its name. Groups has the groups to search.
	Pools  map[string]control.PoolID
	Groups []uint32
	After  string
	Limit  int
	// IDs, unless it is nil, has the names or ids of the letters that are wanted.
	IDs []string
	// Bodies asks for each letter's topic and body too.
	Bodies bool
}

// Letter is a dead letter, and where it is kept.
type Letter struct {
	wire.DeadLetter
	Container int
	InBacklog bool
}

// Size is about what the letter counts towards LetterPageSize.
func (l Letter) Size() int {
	size := len(l.Reason) + len(l.BodyBase64)
	if l.Body != nil {
		size += len(*l.Body)
	}
	return size
}

// LetterPage is the first letters that a query finds, and whether there may be more.
type LetterPage struct {
	Letters []Letter
	More    bool
}

// foundLetter is a letter's record, with what is needed to read its body.
type foundLetter struct {
	*pb.DeadLetter
	pool    string
	id      containerID
	inGroup store.Reader
}

// ReadLetters reads from this node's copies of some groups, once those have all that is committed. It needs no
// container's turn, so a plugin that hangs does not hide its letters.
func (r *Runtime) ReadLetters(ctx context.Context, q LetterQuery) (page LetterPage, err error) {
	var found []foundLetter
	for _, number := range q.Groups {
		group := r.config.Groups.Group(number)
		if err := group.Barrier(ctx); err != nil {
			return page, err
		}
		view, err := group.View()
		if err != nil {
			return page, err
		}
		defer view.Close()
		for name, id := range q.Pools {
			some, err := q.search(view, name, id)
			if err != nil {
				return page, err
			}
			found = append(found, some...)
			slices.SortFunc(found, func(a, b foundLetter) int { return cmp.Compare(a.GetName(), b.GetName()) })
			found = found[:min(len(found), q.Limit+1)]
		}
	}
	size := 0
	for _, f := range found {
		if len(page.Letters) == q.Limit || size >= LetterPageSize {
			page.More = true
			break
		}
		letter, err := f.describe(q.Bodies)
		if err != nil {
			return page, err
		}
		page.Letters = append(page.Letters, letter)
		size += letter.Size()
	}
	return page, nil
}

// search gives one more letter than the limit, if there are that many.
func (q LetterQuery) search(group store.Reader, pool string, poolID control.PoolID) (found []foundLetter, err error) {
	id := newContainerID(poolID, 0)
	letters := store.Prefixed{Prefix: id.letterKey(partLetter, ""), Base: group}
	scanErr := letters.Scan(q.After+"\x00", "", func(item store.Item) bool {
		letter := &pb.DeadLetter{}
		err = proto.Unmarshal(item.Value, letter)
		if q.IDs == nil || slices.Contains(q.IDs, letter.GetName()) || slices.Contains(q.IDs, string(letter.GetId())) {
			found = append(found, foundLetter{DeadLetter: letter, pool: pool, id: id, inGroup: group})
		}
		return err == nil && len(found) <= q.Limit
	})
	return found, errors.Join(scanErr, err)
}

func (f foundLetter) describe(withBody bool) (Letter, error) {
	letter := Letter{Container: int(f.GetContainer()), InBacklog: f.GetInBacklog()}
	letter.DeadLetter = wire.DeadLetter{
		Name: f.GetName(), ID: string(f.GetId()), To: fmt.Sprintf("%s/%d", f.pool, f.GetContainer()), Pool: f.pool,
		Reason: string(f.GetReason()), Time: time.Unix(0, f.GetTime()).UTC(), Attempts: int(f.GetAttempts()), Gap: int64(f.GetGap()),
	}
	if f.GetGap() > 0 {
		letter.ID, letter.Topic = f.GetName(), subscriptionTopic(string(f.GetSubscription()))
		return letter, nil
	}
	if !withBody {
		return letter, nil
	}
	stored, _, err := f.inGroup.Get(f.id.letterKey(partLetterBody, f.GetName()))
	if err != nil {
		return letter, err
	}
	var body []byte
	if f.GetDestination() == nil {
		var parcel Parcel
		parcel, err = UnmarshalParcel(stored)
		letter.Topic, body = parcel.Content()
	} else {
		to := decodeDestination(string(f.GetDestination()))
		letter.To = to.String()
		letter.Topic, body, err = outgoingContent(to, stored)
	}
	letter.Payload = wire.NewPayload(body)
	return letter, err
}

func outgoingContent(to Destination, payload []byte) (topic string, body []byte, err error) {
	if to.Source != wire.SourceContainer {
		return to.Name, payload, nil
	}
	var sent abi.Outgoing
	err = abi.Unmarshal(payload, &sent)
	return sent.Topic, sent.Body, err
}

// subscriptionTopic gives the name of a subscription's topic or stream.
func subscriptionTopic(subscription string) string {
	_, name, _ := strings.Cut(subscription, " ")
	return name
}
