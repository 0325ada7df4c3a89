package host_test

import (
	"go/build"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestImportsPointOneWay(t *testing.T) {
	order := strings.Fields("api ui journal scheduler registry audit observe backup access system courier bus stream dag cluster route deploy pool address control replica swim peer metrics tracing discover feed grant sandbox tracecontext clock platform store datadir limits fair document testkit wasmtest wire pb codec")
	folders, err := os.ReadDir("internal")
	testkit.Check(t, err)
	for _, folder := range folders {
		pkg, err := build.ImportDir("internal/"+folder.Name(), 0)
		testkit.Check(t, err)
		rank := slices.Index(order, folder.Name())
		if rank < 0 {
			t.Errorf("%s has no place in the order", folder.Name())
		}
		for _, path := range pkg.Imports {
			if rest, ours := strings.CutPrefix(path, "github.com/meshhost/meshhost/host"); ours && rest != "/rpc" {
				if name, _, _ := strings.Cut(strings.TrimPrefix(rest, "/internal/"), "/"); name != folder.Name() && slices.Index(order, name) < rank {
					t.Errorf("%s imports %s", folder.Name(), path)
				}
			}
		}
	}
}
