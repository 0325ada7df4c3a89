package pb

//go:generate protoc --go_out=. --go_opt=paths=source_relative stream.proto
