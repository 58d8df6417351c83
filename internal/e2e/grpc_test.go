package e2e

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/reflection"
	reflectionv1 "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/grpc/status"

	"github.com/sessiongate/sessiongate/internal/testkit"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

func check(ctx context.Context, sessions *middleware.Manager, p middleware.Policy) (context.Context, error) {
	var token string
	if values := metadata.ValueFromIncomingContext(ctx, "authorization"); len(values) == 1 {
		if words := strings.Fields(values[0]); len(words) == 2 && strings.EqualFold(words[0], "bearer") {
			token = words[1]
		}
	}
	ctx, err := sessions.CheckToken(ctx, token, p)
	refusal, refused := errors.AsType[*middleware.Refusal](err)
	switch {
	case !refused:
		return ctx, status.FromContextError(err).Err() // nil if err is
	case errors.Is(err, middleware.ErrStoreUnavailable):
		return ctx, status.Error(codes.Unavailable, refusal.ID)
	case errors.Is(err, middleware.ErrNoSession):
		return ctx, status.Error(codes.Unauthenticated, refusal.ID)
	}
	return ctx, status.Error(codes.PermissionDenied, refusal.ID)
}

func unaryGate(sessions *middleware.Manager, p middleware.Policy) grpc.UnaryServerInterceptor {
	return func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		ctx, err := check(ctx, sessions, p)
		if err != nil {
			return nil, err
		}
		return next(ctx, req)
	}
}

func streamGate(sessions *middleware.Manager, p middleware.Policy) grpc.StreamServerInterceptor {
	return func(srv any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, next grpc.StreamHandler) error {
		ctx, err := check(stream.Context(), sessions, p)
		if err != nil {
			return err
		}
		ctx, end := context.WithCancelCause(ctx)
		defer end(nil)
		go func() {
			for ctx.Err() == nil {
				time.Sleep(time.Second)
				if _, err := check(ctx, sessions, middleware.Policy{}); err != nil {
					end(err)
				}
			}
		}()
		err = next(srv, gatedStream{stream, ctx})
		return cmp.Or(context.Cause(ctx), err)
	}
}

type gatedStream struct {
	grpc.ServerStream
	ctx context.Context
}

func (s gatedStream) Context() context.Context { return s.ctx }

func (s gatedStream) SendMsg(m any) error {
	if err := context.Cause(s.ctx); err != nil {
		return err
	}
	return s.ServerStream.SendMsg(m)
}

func (s gatedStream) RecvMsg(m any) error {
	received := make(chan error, 1)
	go func() { received <- s.ServerStream.RecvMsg(m) }() // which only the stream's end interrupts
	select {
	case err := <-received:
		return cmp.Or(context.Cause(s.ctx), err)
	case <-s.ctx.Done():
		return context.Cause(s.ctx)
	}
}

// aliceOnly is healthy for her.
type aliceOnly struct {
	health.UnimplementedHealthServer
}

func (aliceOnly) Check(ctx context.Context, _ *health.HealthCheckRequest) (*health.HealthCheckResponse, error) {
	if s, ok := middleware.SessionFrom(ctx); !ok || s.Identity.ID != "alice" {
		return nil, status.Error(codes.Internal, "the handler does not see the session")
	}
	return &health.HealthCheckResponse{}, nil
}

// Watch sends until that fails, and never looks at its context.
func (h aliceOnly) Watch(_ *health.HealthCheckRequest, stream health.Health_WatchServer) error {
	res, err := h.Check(stream.Context(), nil)
	for ; err == nil; time.Sleep(10 * time.Millisecond) {
		err = stream.Send(res)
	}
	return err
}

func TestGRPC(t *testing.T) {
	t.Parallel()
	wantPrinted(t, regexp.MustCompile("(?s)(func check.*?)```").FindStringSubmatch(testkit.ReadFile(t, "docs/clients.md"))[1], "internal/e2e/grpc_test.go")
	st, p := &testapp.Spy{Store: memstore.New()}, middleware.Policy{AAL: store.AAL2}
	a, listener := testapp.New(t, middleware.Config{Store: st}), testkit.Listen(t)
	server := grpc.NewServer(grpc.UnaryInterceptor(unaryGate(a.Manager, p)), grpc.StreamInterceptor(streamGate(a.Manager, p)))
	health.RegisterHealthServer(server, aliceOnly{})
	reflection.Register(server) // whose handler waits in Recv
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	defer conn.Close()
	client := health.NewHealthClient(conn)
	with := func(authorization string) context.Context {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		t.Cleanup(cancel)
		return metadata.AppendToOutgoingContext(ctx, "authorization", authorization)
	}
	want := func(authorization string, code codes.Code) health.Health_WatchClient {
		t.Helper()
		_, unaryErr := client.Check(with(authorization), &health.HealthCheckRequest{})
		stream, err := client.Watch(with(authorization), &health.HealthCheckRequest{})
		must(t, err)
		if _, err := stream.Recv(); status.Code(unaryErr) != code || status.Code(err) != code {
			t.Errorf("errors %v and %v, want %v", unaryErr, err, code)
		}
		return stream
	}

	low := a.TokenUser("alice")
	want("", codes.Unauthenticated)
	want("Bearer "+low.Token, codes.PermissionDenied)
	high := a.Reauth(low, "totp")
	want("Bearer "+low.Token, codes.Unauthenticated)
	want("Basic "+high.Token, codes.Unauthenticated)
	want("Bearer "+high.Token, codes.OK)
	sending := want("bearer "+high.Token, codes.OK)
	waiting, err := reflectionv1.NewServerReflectionClient(conn).ServerReflectionInfo(with("BEARER " + high.Token))
	must(t, err)
	must(t, waiting.Send(&reflectionv1.ServerReflectionRequest{MessageRequest: &reflectionv1.ServerReflectionRequest_ListServices{}}))
	_, err = waiting.Recv()
	must(t, err)

	must(t, a.Revoke(t.Context(), high.ID))
	for err == nil {
		_, err = sending.Recv()
	}
	if _, waitingErr := waiting.Recv(); status.Code(err) != codes.Unauthenticated || status.Code(waitingErr) != codes.Unauthenticated {
		t.Errorf("a revoke ended the streams with %v and %v", err, waitingErr)
	}
	st.Down.Store(true)
	want("Bearer "+high.Token, codes.Unavailable)
}
