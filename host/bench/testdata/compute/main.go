//go:build wasip1

// Command compute is a guest that only computes. Each workload returns a digest
// of its result, so that two engines can be checked against each other.
package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"hash/crc32"
	"math/rand/v2"
	"regexp"
	"strings"
	"unsafe"
)

var (
	text  = makeText(64 << 10)
	words = strings.Fields(string(text))
)

func makeText(size int) []byte {
	random := rand.New(rand.NewPCG(1, 2))
	var b []byte
	for len(b) < size {
		for range 2 + random.IntN(4) {
			b = append(b, "etaoinshrd"[random.IntN(10)])
		}
		b = append(b, ' ')
	}
	return b
}

func hash() uint32 {
	sum := sha256.Sum256(text)
	return crc32.ChecksumIEEE(sum[:])
}

var pattern = regexp.MustCompile(`\b[ts]\w*[aeiou]n\b`)

func search() uint32 { return uint32(len(pattern.FindAllIndex(text[:16<<10], -1))) }

func countWords() uint32 {
	counts := map[string]int{}
	for word := range bytes.FieldsSeq(text) {
		counts[string(word)]++
	}
	return uint32(len(counts))
}

func recode() uint32 {
	encoded, err := json.Marshal(words[:4096])
	if err != nil {
		panic(err)
	}
	var decoded []string
	if err := json.Unmarshal(encoded, &decoded); err != nil {
		panic(err)
	}
	return crc32.ChecksumIEEE(encoded) + uint32(len(decoded))
}

var workloads = []func() uint32{recode, hash, search, countWords}

//go:wasmimport meshhost_v1 output_write
func outputWrite(pointer unsafe.Pointer, size uint32) int32

//go:wasmexport meshhost_abi_1_0
func version() {}

// call runs the workload that the length of the input picks.
//
//go:wasmexport meshhost_call
func call(workload uint32) int32 {
	result := workloads[workload]()
	return outputWrite(unsafe.Pointer(&result), 4)
}

func main() {}
