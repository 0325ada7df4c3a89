package sandbox

import (
	"reflect"

	"github.com/tetratelabs/wazero/api"
)

// maxNativeStack bounds the stack that wazero allocates for a callback and
// then keeps. It doubles from 10 KiB, so a guest can use about 5 MiB.
const maxNativeStack = 8 << 20

// nativeStack watches the size of a function's stack. wazero has no setting
// for it, and lets it pass 80 MiB. Counting frames in the metered code would
// slow every call, so this reads the length of wazero's unexported slice
// instead. If a release renames it, wazero's own ceiling applies and a test fails.
type nativeStack struct{ slice reflect.Value }

func nativeStackOf(function api.Function) nativeStack {
	if engine := reflect.Indirect(reflect.ValueOf(function)); engine.Kind() == reflect.Struct {
		if slice := engine.FieldByName("stack"); slice.Kind() == reflect.Slice {
			return nativeStack{slice}
		}
	}
	return nativeStack{}
}

func (s nativeStack) overflowed() bool { return s.slice.IsValid() && s.slice.Len() > maxNativeStack }
