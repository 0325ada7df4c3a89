package main

import (
	"encoding/binary"
	"slices"

	"github.com/meshhost/meshhost/abi"
)

// demoPlugin assembles a counter, so that the demo needs no compiler. Any method
// adds the length of its body to its container's count, and replies with the
// count as 8 little-endian bytes. The count lies at address 0, under the empty key.
func demoPlugin() []byte {
	const (
		i32, function, memory, funcType           = 0x7f, 0x00, 0x02, 0x60
		call, drop, end, localGet, i32Const       = 0x10, 0x1a, 0x0b, 0x20, 0x41
		i64Const, i64Load, i64Store               = 0x42, 0x29, 0x37
		i64Add, i64Extend                         = 0x7c, 0xad
		stateGet, statePut, outputWrite, callback = 0, 1, 2, 3
	)
	sized := func(parts ...[]byte) []byte {
		all := slices.Concat(parts...)
		return append(binary.AppendUvarint(nil, uint64(len(all))), all...)
	}
	section := func(id byte, items ...[]byte) []byte {
		return append([]byte{id}, sized([]byte{byte(len(items))}, slices.Concat(items...))...)
	}
	signature := func(parameters int) []byte {
		return slices.Concat([]byte{funcType}, sized(slices.Repeat([]byte{i32}, parameters)), []byte{1, i32})
	}
	named := func(name string, kind, index byte) []byte { return append(sized([]byte(name)), kind, index) }
	imported := func(name string, signature byte) []byte {
		return append(sized([]byte("meshhost_v1")), named(name, function, signature)...)
	}
	zero, eight := []byte{i32Const, 0}, []byte{i32Const, 8}
	return slices.Concat([]byte("\x00asm\x01\x00\x00\x00"),
		section(1, signature(4), signature(2), signature(1)),
		section(2, imported("state_get", 0), imported("state_put", 0), imported("output_write", 1)),
		section(3, []byte{2}),
		section(5, []byte{0, 1}),
		section(7, named("memory", memory, 0), named("meshhost_abi_1_0", function, callback), named(abi.Call.Export(), function, callback)),
		section(10, sized([]byte{0},
			zero, []byte{i64Const, 0, i64Store, 3, 0},
			zero, zero, zero, eight, []byte{call, stateGet, drop},
			zero, zero, []byte{i64Load, 3, 0, localGet, 0, i64Extend, i64Add, i64Store, 3, 0},
			zero, zero, zero, eight, []byte{call, statePut, drop},
			zero, eight, []byte{call, outputWrite, end})))
}
