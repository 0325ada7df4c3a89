package pool

import (
	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// AppendArgs encodes a call's arguments: their number, and then each.
func AppendArgs(data []byte, args []string) []byte {
	data = codec.AppendUints(data, uint64(len(args)))
	for _, arg := range args {
		data = codec.AppendBytes(data, arg)
	}
	return data
}

// DecodeArgs reads what AppendArgs wrote.
func DecodeArgs(d *codec.Decoder) (args []string) {
	count := d.Uint()
	if count > wire.MaxArgs {
		d.Rest, d.Err = nil, codec.ErrMalformed
		return nil
	}
	for range count {
		args = append(args, string(d.Bytes()))
	}
	return args
}

// appendArgsAndMethod encodes a call without arguments as its method alone, as peer protocol 1 and stored replies
// have it. Arguments go before the method, and are marked by an empty method, which no call has.
func appendArgsAndMethod(data []byte, call Call) []byte {
	if len(call.Args) > 0 {
		data = AppendArgs(codec.AppendBytes(data, ""), call.Args)
	}
	return codec.AppendBytes(data, call.Method)
}

func decodeArgsAndMethod(d *codec.Decoder) (args []string, method string) {
	method = string(d.Bytes())
	if method == "" {
		args = DecodeArgs(d)
		method = string(d.Bytes())
	}
	return args, method
}

// checkArgs refuses a call whose arguments the release does not take, or its module would never see.
func (rel *release) checkArgs(call Call) error {
	switch {
	case len(call.Args) == 0:
		return nil
	case !rel.module.IsCommand():
		return wire.Errorf(wire.Invalid, "only a WASI command takes a call's arguments, and pool %s runs none",
			rel.pool.Name)
	case !rel.pool.Spec.TakesCallArgs():
		return wire.Errorf(wire.Denied, "pool %s takes no arguments from calls; that needs call_args: true in its spec",
			rel.pool.Name)
	}
	return nil
}
