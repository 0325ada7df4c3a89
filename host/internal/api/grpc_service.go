package api

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/journal"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/wire"
	"github.com/meshhost/meshhost/host/rpc"
)

type rpcService struct {
	rpc.UnimplementedMeshhostServer
	s *Server
}

func (r rpcService) Call(ctx context.Context, in *rpc.CallRequest) (*rpc.CallReply, error) {
	request, buffers := admitted(ctx).request, admitted(ctx).buffers
	p, err := r.s.callable(request, in.GetPool())
	to, malformed := route.Parse(in.GetTo())
	if err = cmp.Or(err, malformed); err != nil {
		return nil, err
	} else if int64(len(in.GetBody())) > r.s.MaxBody {
		return nil, wire.Errorf(wire.TooLarge, "the body has %d bytes; the limit is %s", len(in.GetBody()), wire.Size(r.s.MaxBody))
	}
	if err := buffers.reserve(poolUser(p.Name()), int64(len(in.GetBody()))); err != nil {
		return nil, err
	}
	call := pool.Call{
		Method: in.GetMethod(), Key: in.GetKey(), ID: in.GetIdempotencyKey(), Input: in.GetBody(), Args: in.GetArgs(),
		Trace: r.s.traceOf(request),
	}
	if err := r.s.checkArgs(ctx, call); err != nil {
		return nil, err
	}
	answer, err := r.s.Router.Call(ctx, p, to, call)
	buffers.keep(answer)
	out := &rpc.CallReply{Body: answer.Output, Node: answer.Node, Container: uint32(answer.Container), Replayed: answer.Replayed}
	out.Arguments = uint32(len(call.Args))
	for _, each := range answer.Results {
		out.Results = append(out.Results, &rpc.CallResult{
			Body: each.Output, Node: uint64(each.Node), Container: uint32(each.Container), ErrorCode: each.ErrorCode, ErrorMessage: each.ErrorMessage,
		})
	}
	return out, r.s.refusals.pace(r.s.draining, request, nil, p.Name(), err)
}

func (r rpcService) Ingest(ctx context.Context, in *rpc.IngestRequest) (*rpc.IngestReply, error) {
	events := make([]wire.Event, len(in.GetEvents()))
	for i, e := range in.GetEvents() {
		events[i] = wire.Event{ID: e.GetEventId(), SessionID: e.GetSessionId(), Type: e.GetEventType(), Role: e.GetRole(), Text: e.GetText()}
		if e.GetTimestamp() != nil {
			events[i].Time = e.GetTimestamp().AsTime()
		}
		if len(e.GetMetadata()) > 0 {
			events[i].Metadata, _ = json.Marshal(e.GetMetadata()) // text can't fail
		}
		if err := document.CheckEvent(events[i]); err != nil {
			return nil, fmt.Errorf("event %d: %w; nothing was stored", i+1, err)
		}
	}
	done, err := r.s.Journal.Ingest(ctx, events)
	return &rpc.IngestReply{
		Stored: uint32(done.Stored), Duplicates: uint32(done.Duplicates),
		Conflicts: uint32(done.Conflicts), FirstConflict: done.FirstConflict, Expired: uint32(done.Expired),
	}, err
}

func rpcNode(n wire.TOCNode) *rpc.TocNode {
	out := &rpc.TocNode{
		NodeId: n.ID, Level: n.Level, StartTime: timestamppb.New(n.Start), EndTime: timestamppb.New(n.End), State: string(n.State), Error: n.Error,
		Version: uint32(n.Version), Title: n.Title, Keywords: n.Keywords, EventCount: uint64(n.Events), Children: n.Children,
	}
	for _, b := range n.Bullets {
		out.Bullets = append(out.Bullets, &rpc.Bullet{Text: b.Text, EventIds: b.EventIDs})
	}
	return out
}

func (r rpcService) ListToc(ctx context.Context, in *rpc.ListTocRequest) (*rpc.ListTocReply, error) {
	page, err := r.s.Journal.TOC(ctx, journal.TOCQuery{Level: in.GetLevel(), Parent: in.GetParent(), After: in.GetAfter(), Limit: int(in.GetLimit())})
	out := &rpc.ListTocReply{Next: page.Next}
	for _, n := range page.Nodes {
		out.Nodes = append(out.Nodes, rpcNode(n))
	}
	return out, err
}

func (r rpcService) GetTocNode(ctx context.Context, in *rpc.GetTocNodeRequest) (*rpc.TocNode, error) {
	node, err := r.s.Journal.Node(ctx, in.GetNodeId(), int(in.GetVersion()))
	return rpcNode(node), err
}

func rpcJob(j wire.Job) *rpc.Job {
	stamp := func(at *time.Time) *timestamppb.Timestamp {
		if at == nil {
			return nil
		}
		return timestamppb.New(*at)
	}
	return &rpc.Job{
		Name: j.Name, Cron: j.Cron, Timezone: j.Timezone, Pool: j.Pool, State: string(j.State), LastRun: stamp(j.LastRun), NextRun: stamp(j.NextRun),
		Runs: uint64(j.Runs), Errors: uint64(j.Errors), LastResult: string(j.LastResult),
	}
}

func (r rpcService) GetSchedulerStatus(ctx context.Context, in *rpc.SchedulerStatusRequest) (*rpc.SchedulerStatus, error) {
	page, err := r.s.Scheduler.Status(ctx, admitted(ctx).who, in.GetAfter(), int(in.GetLimit()))
	out := &rpc.SchedulerStatus{State: string(page.Scheduler), Next: page.Next}
	for _, job := range page.Jobs {
		out.Jobs = append(out.Jobs, rpcJob(job))
	}
	return out, err
}

func (r rpcService) PauseJob(ctx context.Context, in *rpc.JobRequest) (*rpc.Job, error) {
	return r.changeJob(ctx, in, r.s.Scheduler.Pause)
}

func (r rpcService) ResumeJob(ctx context.Context, in *rpc.JobRequest) (*rpc.Job, error) {
	return r.changeJob(ctx, in, r.s.Scheduler.Resume)
}

func (r rpcService) changeJob(ctx context.Context, in *rpc.JobRequest, change func(context.Context, access.Caller, string) (wire.Job, error)) (*rpc.Job, error) {
	a := admitted(ctx)
	finish := r.s.beginAudit(a.who, a.request)
	job, err := change(ctx, a.who, in.GetName())
	finish(in.GetName(), err)
	return rpcJob(job), err
}
