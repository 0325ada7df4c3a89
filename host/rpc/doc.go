// Package rpc is a node's gRPC service and its client, generated from meshhost.proto.
package rpc

//go:generate protoc --go_out=. --go_opt=paths=source_relative --go-grpc_out=. --go-grpc_opt=paths=source_relative meshhost.proto
