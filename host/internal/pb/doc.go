// Package pb holds the protobuf records and messages of data format 2 and peer protocol 2,
// generated from the .proto files beside it. A node of protocol 1 can't read them, so none is
// replicated or sent to a peer until the whole cluster has switched to protocol 2.
package pb

//go:generate protoc --go_out=. --go_opt=paths=source_relative internal.proto delivery.proto stream.proto
