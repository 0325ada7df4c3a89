package sandbox

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/meshhost/meshhost/abi"
)

// errExited ends a command or an Extism plugin that called proc_exit.
var errExited = errors.New("exited")

// invokeExport serves a call to a module whose exports are its methods.
func (in *Instance) invokeExport(p *program) (Result, error) {
	name, _ := in.env.Context(abi.FieldMethod, nil)
	method := string(name)
	if _, found := slices.BinarySearch(p.methods, method); !found {
		return Result{Status: abi.StatusUnhandled, Output: []byte(strings.Join(p.methods[:min(len(p.methods), 100)], ","))}, nil
	}
	exports := []string{method}
	if method != commandExport && p.prelude != "" && !in.prepared {
		in.prepared, exports = true, []string{p.prelude, method}
	}
	in.inMain = method == commandExport
	var err error
	for i := 0; i < len(exports) && err == nil; i++ {
		in.stack[0] = 0 // for one that returns nothing
		err = in.run(in.machine.entry(exports[i]), method)
	}
	result := Result{Output: in.output, Spent: p.kind == kindCommand || method == commandExport}
	code, verb := uint32(in.stack[0]), "returned"
	if errors.Is(err, errExited) {
		code, verb, result.Spent = in.exitCode, "exited with", true
	} else if err != nil {
		return Result{Transcript: in.transcript(err.Error())}, err
	}
	if code != 0 || in.errorText != "" {
		ending := fmt.Sprintf("the plugin %s code %d%s", verb, int32(code), in.memoryNote())
		if said := cmp.Or(in.panicText, in.console.lastError); said != "" {
			ending += ": " + said
		}
		result.Status, result.Output = abi.StatusError, []byte(cmp.Or(in.errorText, ending))
		result.Output = append(result.Output, in.timeZoneNote(string(result.Output))...)
		result.Transcript = in.transcript(ending)
	}
	return result, nil
}
