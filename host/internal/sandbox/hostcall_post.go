package sandbox

import (
	"github.com/meshhost/meshhost/abi"
)

// post serves a function whose argument is a record.
func post[T any, P interface {
	*T
	abi.Record
}](pass func(Env, T) error) handler {
	return func(in *Instance, a arguments) int64 {
		data := in.bytes(a, 0)
		var record T
		switch code := in.envCode(); {
		case code != 0:
			return code
		case len(data) > 2*abi.MaxMessageSize:
			return int64(abi.CodeTooLarge)
		case abi.Unmarshal(data, P(&record)) != nil:
			return int64(abi.CodeInvalid)
		}
		return in.code(pass(in.env, record))
	}
}

// name copies no more than it takes to see that a name is too long.
func (in *Instance) name(a arguments) string {
	name := in.bytes(a, 0)
	return string(name[:min(len(name), abi.MaxNameSize+1)])
}

func (in *Instance) timerSet(a arguments) int64 {
	timer := abi.DueTimer{Name: in.name(a), Due: int64(a[2]), Payload: in.bytes(a, 3)}
	if code := in.envCode(); code != 0 {
		return code
	}
	return in.code(in.env.SetTimer(timer))
}

func (in *Instance) timerCancel(a arguments) int64 {
	name := in.name(a)
	if code := in.envCode(); code != 0 {
		return code
	}
	return in.code(in.env.CancelTimer(name))
}
