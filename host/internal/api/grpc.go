package api

import (
	"context"
	"net/http"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/status"

	"github.com/meshhost/meshhost/host/internal/access"
	"github.com/meshhost/meshhost/host/internal/wire"
	"github.com/meshhost/meshhost/host/rpc"
)

// IsGRPC reports whether a request is for the gRPC services.
func IsGRPC(r *http.Request) bool {
	return r.ProtoMajor == 2 && strings.HasPrefix(r.Header.Get("Content-Type"), "application/grpc")
}

// rpcNeeds has what each method asks of its caller. Any other, such as reflection, asks for a token.
var rpcNeeds = map[string]need{
	healthpb.Health_Check_FullMethodName:           anyone,
	healthpb.Health_List_FullMethodName:            anyone,
	healthpb.Health_Watch_FullMethodName:           anyone,
	rpc.Meshhost_Call_FullMethodName:               anyone, // it checks for itself, as a pool may be public
	rpc.Meshhost_Ingest_FullMethodName:             calls,
	rpc.Meshhost_ListToc_FullMethodName:            reads,
	rpc.Meshhost_GetTocNode_FullMethodName:         reads,
	rpc.Meshhost_GetSchedulerStatus_FullMethodName: reads.filtered(),
	rpc.Meshhost_PauseJob_FullMethodName:           deploys.filtered(),
	rpc.Meshhost_ResumeJob_FullMethodName:          deploys.filtered(),
}

var rpcCodes = map[wire.Code]codes.Code{
	wire.Invalid: codes.InvalidArgument, wire.TooLarge: codes.InvalidArgument, wire.BadModule: codes.InvalidArgument,
	wire.Unauthenticated: codes.Unauthenticated, wire.Denied: codes.PermissionDenied, wire.NotFound: codes.NotFound,
	wire.Conflict: codes.Aborted, wire.PluginError: codes.FailedPrecondition, wire.Overloaded: codes.ResourceExhausted,
	wire.DiskFull: codes.ResourceExhausted, wire.PluginTrap: codes.Internal, wire.Internal: codes.Internal,
	wire.Unavailable: codes.Unavailable, wire.PluginTimeout: codes.DeadlineExceeded, wire.OutcomeUnknown: codes.Unknown,
}

// admission is what serveGRPC has learnt of a request before its body is read.
type admission struct {
	request *http.Request
	who     access.Caller
	refusal error
	buffers *rpcBuffers
}

type admissionKey struct{}

func admitted(ctx context.Context) admission { return ctx.Value(admissionKey{}).(admission) }

func (s *Server) serveGRPC(w http.ResponseWriter, r *http.Request) {
	n, listed := rpcNeeds[r.URL.Path]
	if !listed {
		n = anyToken
	}
	a := admission{request: r, refusal: s.checkSpare(r)}
	if a.refusal == nil && len(n.scopes) > 0 {
		a.who, a.refusal = s.admit(n, r, nil)
	}
	body := r.Body
	// Health and reflection go on through a stop, and don't hold it up.
	if strings.HasPrefix(r.URL.Path, "/"+rpc.Meshhost_ServiceDesc.ServiceName+"/") {
		a.buffers = &rpcBuffers{server: s}
		defer a.buffers.release()
		if a.refusal == nil {
			body, a.refusal = a.buffers.admitMessage(w, r)
		}
		if a.refusal == nil {
			a.refusal = s.begin()
		}
		if a.refusal == nil {
			defer s.end()
		} else {
			body = emptyMessage(r)
		}
	}
	r = r.WithContext(context.WithValue(r.Context(), admissionKey{}, a))
	r.Body = body
	s.grpc.ServeHTTP(w, r)
}

func rpcError(ctx context.Context, err error) error {
	if _, ready := status.FromError(err); ready {
		return err
	}
	_ = grpc.SetTrailer(ctx, metadata.Pairs("meshhost-code", string(wire.CodeOf(err)))) // it fails only outside a request
	return status.Error(rpcCodes[wire.CodeOf(err)], err.Error())
}

func (s *Server) newGRPC() *grpc.Server {
	server := grpc.NewServer(
		grpc.MaxRecvMsgSize(int(s.maxRPCMessage())),
		grpc.UnaryInterceptor(func(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (reply any, err error) {
			if err = admitted(ctx).refusal; err == nil {
				reply, err = handle(ctx, request)
			}
			return reply, rpcError(ctx, err)
		}),
		grpc.StreamInterceptor(func(service any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			if err := admitted(stream.Context()).refusal; err != nil {
				return rpcError(stream.Context(), err)
			}
			return handle(service, stream)
		}))
	rpc.RegisterMeshhostServer(server, rpcService{s: s})
	reflection.Register(server)
	checks := readiness{health.NewServer(), s}
	healthpb.RegisterHealthServer(server, checks)
	go checks.follow()
	return server
}

// readiness is /readyz as the standard health service.
type readiness struct {
	*health.Server
	s *Server
}

func (r readiness) update() {
	state := healthpb.HealthCheckResponse_SERVING
	if r.s.Cluster.Readiness() != nil || r.s.draining.Err() != nil {
		state = healthpb.HealthCheckResponse_NOT_SERVING
	}
	r.SetServingStatus("", state)
	r.SetServingStatus(rpc.Meshhost_ServiceDesc.ServiceName, state)
}

func (r readiness) follow() {
	for r.update(); r.s.draining.Err() == nil; r.update() {
		select {
		case <-time.After(time.Second):
		case <-r.s.draining.Done():
		}
	}
	r.Shutdown()
}

func (r readiness) Check(ctx context.Context, request *healthpb.HealthCheckRequest) (*healthpb.HealthCheckResponse, error) {
	r.update()
	return r.Server.Check(ctx, request)
}

func (r readiness) Watch(request *healthpb.HealthCheckRequest, stream healthpb.Health_WatchServer) error {
	r.update()
	return r.Server.Watch(request, stream)
}
