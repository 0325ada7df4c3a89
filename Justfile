# List the recipes
default:
    @just --list

# Get the toolchains for plugins in Rust and AssemblyScript, and a browser; with --all, all that the tests run
setup *args:
    .ci/setup {{args}}

# Build bin/meshhost
build:
    CGO_ENABLED=0 go build -o bin/meshhost ./cmd/meshhost

# Build release archives into dist/, for all platforms or for those named, as in linux/arm64
dist *args:
    go run ./internal/dist {{args}}

# Run the tests
test:
    go test ./...

# Rebuild the stock plugins, after a change to them or to sdk/rust
plugins:
    go test ./plugins -count 1 -run Fresh -rebuild

# Run all that CI runs
ci:
    .ci/run

# Run the benchmarks, or those that match a pattern; use an otherwise idle machine
bench pattern=".":
    npm ci --prefix host/bench/testdata/workerd --ignore-scripts --no-audit --no-fund
    go test -tags wasmtime ./host/bench -run '^$' -bench '{{pattern}}' -benchtime 1x -timeout 90m
    go test ./host/internal/swim -run '^$' -bench '{{pattern}}' -benchtime 1x

# Run whole nodes and the concurrent packages under the race detector, as CI does
race:
    .ci/race

# Run the slower tests that CI leaves out: every package of the node under the race detector, and a long partition
slow:
    go test -race -short ./host/client ./host/internal/...
    go test ./host/e2e/cluster -run LongPartition -partition 2m

# Simulate whole clusters under every fault at once, one per seed
soak seeds="2000" first="1":
    go test ./host/e2e/sim -count 1 -v -timeout 0 -run Faults -seeds {{seeds}} -seed {{first}}

# Partition, kill, pause and fill the disks of real nodes under load; needs Linux, nftables and iproute2
chaos time="2m" seed="0" nodes="3":
    go test ./host/e2e/cluster -count 1 -v -timeout 0 -run '^TestChaos$' -chaos {{time}} -chaos-seed {{seed}} -chaos-nodes {{nodes}}

# Run each fuzz target for a while
fuzz time="30s":
    #!/usr/bin/env bash
    set -euo pipefail
    git grep -Eo '^func Fuzz\w+' -- '*_test.go' | while IFS=': ' read -r file _ target; do
        go test "./$(dirname "$file")" -run '^$' -fuzz "^$target\$" -fuzztime {{time}}
    done
