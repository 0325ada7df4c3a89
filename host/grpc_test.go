package host_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	reflection "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
	"github.com/meshhost/meshhost/host/rpc"
)

func (n node) dial() *grpc.ClientConn {
	conn, err := grpc.NewClient(strings.TrimPrefix(n.host.URL(), "http://"), grpc.WithTransportCredentials(insecure.NewCredentials()))
	testkit.Check(n.t, err)
	n.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func bearing(t *testing.T, token string) context.Context {
	return metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer "+token)
}

func TestGRPC(t *testing.T) {
	n := start(t, host.Config{})
	n.upload("echo", wasmtest.Echo())
	n.pool("echo", client.PoolSpec{Module: "echo", Containers: 2, Public: true})
	service, ctx := rpc.NewMeshhostClient(n.dial()), bearing(t, n.host.Token())
	for _, replayed := range []bool{false, true} {
		reply, err := service.Call(t.Context(), &rpc.CallRequest{Pool: "echo", Method: "m", Body: []byte{0xff}, IdempotencyKey: "k"})
		if string(reply.GetBody()) != "\xff" || reply.GetNode() != 1 || reply.GetReplayed() != replayed {
			t.Errorf("got %v, %v", reply, err)
		}
	}
	if reply, err := service.Call(ctx, &rpc.CallRequest{Pool: "echo", Method: "m", To: "broadcast"}); len(reply.GetResults()) != 2 {
		t.Errorf("got %v, %v", reply, err)
	}
	var trailer metadata.MD
	if _, err := service.Call(ctx, &rpc.CallRequest{Pool: "nothing", Method: "m"}, grpc.Trailer(&trailer)); status.Code(err) != codes.NotFound || fmt.Sprint(trailer["meshhost-code"]) != "[not_found]" {
		t.Errorf("got %v and %v", err, trailer)
	}

	event := &rpc.Event{EventId: "e", Timestamp: timestamppb.New(time.Date(2024, 1, 15, 9, 0, 0, 0, time.UTC)), Text: "The backup has finished.", Metadata: map[string]string{"k": "v"}}
	if _, err := service.Ingest(ctx, &rpc.IngestRequest{Events: []*rpc.Event{event, {}}}); status.Code(err) != codes.InvalidArgument || !strings.Contains(err.Error(), "event 2") {
		t.Errorf("got %v", err)
	}
	if done, err := service.Ingest(ctx, &rpc.IngestRequest{Events: []*rpc.Event{event, event}}); done.GetStored() != 1 || done.GetDuplicates() != 1 {
		t.Errorf("got %v, %v", done, err)
	}
	testkit.Check(t, n.RollUp(ctx))
	days, _ := service.ListToc(ctx, &rpc.ListTocRequest{Level: "day"})
	if day, err := service.GetTocNode(ctx, &rpc.GetTocNodeRequest{NodeId: "toc:day:2024-01-15"}); len(days.GetNodes()) != 1 || len(day.GetChildren()) != 1 || day.GetBullets()[0].GetEventIds()[0] != "e" {
		t.Errorf("got %v and %v, %v", days, day, err)
	}

	jobs, _ := service.GetSchedulerStatus(ctx, &rpc.SchedulerStatusRequest{})
	paused, _ := service.PauseJob(ctx, &rpc.JobRequest{Name: "rollup-year"})
	if resumed, err := service.ResumeJob(ctx, &rpc.JobRequest{Name: "rollup-year"}); len(jobs.GetJobs()) != 5 || paused.GetState() != "paused" || resumed.GetNextRun() == nil {
		t.Errorf("got %v, %v and %v, %v", jobs, paused, resumed, err)
	}
}

func TestEveryGRPCMethodRefusesAMissingOrWeakToken(t *testing.T) {
	n := start(t, host.Config{})
	conn, tokens := n.dial(), map[string]string{"wrong": ""}
	for _, scope := range []client.Scope{"deploy", "call", "read", "agent"} {
		tokens[string(scope)] = n.token(string(scope), scope)
	}
	allowed := map[string]string{"Call": "call", "Ingest": "call", "ListToc": "read deploy", "GetTocNode": "read deploy", "GetSchedulerStatus": "read deploy", "PauseJob": "deploy", "ResumeJob": "deploy"}
	for name, token := range tokens {
		want := codes.PermissionDenied
		if token == "" {
			want = codes.Unauthenticated
		}
		for _, method := range rpc.Meshhost_ServiceDesc.Methods {
			err := conn.Invoke(bearing(t, token), "/meshhost.v1.Meshhost/"+method.MethodName, &emptypb.Empty{}, &emptypb.Empty{})
			if (status.Code(err) == want) == strings.Contains(allowed[method.MethodName], name) {
				t.Errorf("%s answers the token %s with %v", method.MethodName, name, err)
			}
		}
		stream, err := reflection.NewServerReflectionClient(conn).ServerReflectionInfo(bearing(t, token))
		testkit.Check(t, err)
		_ = stream.Send(&reflection.ServerReflectionRequest{MessageRequest: &reflection.ServerReflectionRequest_ListServices{}})
		if listed, err := stream.Recv(); strings.Contains(listed.String(), "meshhost.v1.Meshhost") == (token == "") {
			t.Errorf("reflection answers the token %s with %v, %v", name, listed, err)
		}
	}
}

func TestGRPCHealthTurnsAsAStopBegins(t *testing.T) {
	n := start(t, host.Config{})
	watch, err := health.NewHealthClient(n.dial()).Watch(t.Context(), &health.HealthCheckRequest{})
	testkit.Check(t, err)
	for _, want := range []string{"SERVING", "NOT_SERVING"} {
		if state, err := watch.Recv(); state.GetStatus().String() != want {
			t.Fatalf("got %v, %v; want %s", state, err, want)
		}
		go n.host.Close() // the cleanup checks its result
	}
}
