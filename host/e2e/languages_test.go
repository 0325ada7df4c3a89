//go:build unix

package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

// clang gives a script in which clang is Debian's clang-19, with every warning an error.
func clang(t *testing.T, script string) string {
	testkit.NeedTools(t, "clang-19")
	return `clang() { clang-19 -Wall -Wextra -Werror "$@"; }` + "\n" + script
}

func TestCGuestOfTheABIManual(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "shout.c"), blocks(t, "docs/abi.md", "c")[0])
	shell(t, dir, clang(t, blocks(t, "docs/abi.md", "sh")[0]))
	meshhost(t, dir, "serve").URL()
	runSession(t, dir, blocks(t, "docs/abi.md", "console")[0])
}

func TestLargeSwitchInCWithoutOptimization(t *testing.T) {
	var cases strings.Builder
	for n := range 1200 {
		fmt.Fprintf(&cases, "case %d: r[%d] += r[%d] > r[%d] ? r[1] : %[1]d; break;\n", n, n%3, n%4, 4+n%3)
	}
	dir := t.TempDir()
	write(t, filepath.Join(dir, "machine.c"), `#include <stdio.h>
static void step(int op, int *r) { switch (op) {`+cases.String()+`} }
int main(void) { int r[7] = {0}; step(1197, r); printf("%d\n", r[0]); }`)
	shell(t, dir, clang(t, "clang --target=wasm32-wasi machine.c -o machine.wasm"))
	meshhost(t, dir, "serve").URL()
	shell(t, dir, "meshhost module load machine.wasm; meshhost pool create machine")
	ends(t, dir, true, "1197", "call", "machine", "_start")
}

// Each refusal names a flag, and the same source loads once it is built with that flag.
func TestRemediesForClangsFeatures(t *testing.T) {
	dir := t.TempDir()
	write(t, filepath.Join(dir, "app.cc"), `
int (*volatile next)(int);
struct Guard { ~Guard() { next(0); } };
__attribute__((export_name("guarded"))) void guarded() { Guard guard; next(1); }
__attribute__((export_name("forward"))) int forward() { return next(2); }`)
	meshhost(t, dir, "serve").URL()
	const build = "clang --target=wasm32-wasi -O2 -nostdlib -Wl,--no-entry,--allow-undefined app.cc -o app.wasm "
	for _, c := range []struct{ flags, feature, remedy, fixed string }{
		{"-fwasm-exceptions", "uses exceptions", "-fno-exceptions", "-fno-exceptions"},
		{"-fno-exceptions -mtail-call", "uses tail calls", "-mno-tail-call", "-fno-exceptions -mno-tail-call"},
	} {
		shell(t, dir, clang(t, build+c.flags))
		ends(t, dir, false, c.feature, "module", "load", "app.wasm")
		ends(t, dir, false, c.remedy, "module", "load", "app.wasm")
		shell(t, dir, clang(t, build+c.fixed+"; meshhost module load app.wasm"))
	}
}

const clockPlugin = `package main

import (
	"log/slog"
	"runtime/debug"
	"time"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

func init() {
	meshhost.Handle("noon", func(_ *meshhost.Context, zone []byte) ([]byte, error) {
		place, err := time.LoadLocation(string(zone))
		if err != nil {
			return nil, err
		}
		return []byte(greeting + time.Date(2025, 7, 1, 12, 0, 0, 0, time.UTC).In(place).Format("15:04 MST")), nil
	})
	meshhost.Handle("careless", func(_ *meshhost.Context, zone []byte) ([]byte, error) {
		place, _ := time.LoadLocation(string(zone))
		return []byte(time.Now().In(place).String()), nil
	})
	meshhost.Handle("report", func(*meshhost.Context, []byte) ([]byte, error) {
		slog.Info("all is well")
		debug.PrintStack()
		return nil, nil
	})
}

func main() {}
`

func TestGoPluginWithTimeZonesAndSlog(t *testing.T) {
	dir := t.TempDir()
	shell(t, dir, "meshhost new clock; meshhost build clock -o plain.wasm")
	if strings.Contains(read(t, filepath.Join(dir, "plain.wasm")), "Europe/Paris") {
		t.Error("a plugin that uses no time zone has the database")
	}
	write(t, filepath.Join(dir, "clock", "main.go"), clockPlugin)
	// This compiles only if the user's own build tag is kept.
	write(t, filepath.Join(dir, "clock", "tagged.go"), "//go:build mine\n\npackage main\n\nconst greeting = `it is `\n")
	meshhost(t, dir, "serve").URL()
	runSession(t, dir, `$ GOFLAGS="$GOFLAGS -tags=mine" meshhost module load clock
$ meshhost pool create clock
$ meshhost call clock noon Europe/Paris
it is 14:00 CEST
$ meshhost call clock report
$ meshhost logs clock
info ... INFO all is well`)
	if logs := shell(t, dir, "meshhost logs clock"); !strings.Contains(logs, "] \t") || strings.Contains(logs, `\t`) {
		t.Errorf("the stack trace is printed as:\n%s", logs)
	}

	shell(t, filepath.Join(dir, "clock"),
		"GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared -tags mine -o ../clock.wasm")
	shell(t, dir, "meshhost module load clock.wasm")
	for _, method := range []string{"noon", "careless"} {
		ends(t, dir, false, "go build -tags timetzdata", "call", "clock", method, "Europe/Paris")
	}
}
