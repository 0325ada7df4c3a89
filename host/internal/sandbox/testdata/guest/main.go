//go:build wasip1

// Command guest is a Go plugin without the SDK. Its input names what to do.
package main

import (
	"bytes"
	"compress/flate"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"math/big"
	"os"
	"runtime"
	"sync"
	"time"
	"unsafe"
)

//go:wasmimport meshhost_v1 input_read
func inputRead(pointer unsafe.Pointer, size uint32) int32

//go:wasmimport meshhost_v1 output_write
func outputWrite(pointer unsafe.Pointer, size uint32) int32

//go:wasmexport meshhost_abi_1_0
func version() {}

//go:wasmexport meshhost_call
func call(size uint32) int32 {
	input := make([]byte, size)
	inputRead(unsafe.Pointer(unsafe.SliceData(input)), size)
	output := run(string(input))
	return outputWrite(unsafe.Pointer(unsafe.StringData(output)), uint32(len(output)))
}

var hoard [][]byte

func run(command string) string {
	switch command {
	case "panic":
		panic("the guest gave up")
	case "exit":
		os.Exit(3)
	case "spin":
		for {
		}
	case "sleep":
		time.Sleep(time.Hour)
	case "hoard":
		for {
			hoard = append(hoard, make([]byte, 1<<20))
		}
	case "recurse":
		return fmt.Sprint(depth(1 << 40))
	case "deep":
		return fmt.Sprint(depth(20_000))
	case "nap":
		began := time.Now()
		time.Sleep(20 * time.Millisecond)
		return fmt.Sprint(time.Since(began) >= 20*time.Millisecond)
	case "time":
		return time.Now().UTC().Format(time.RFC3339Nano)
	case "random":
		return rand.Text()
	case "world":
		_, fileErr := os.ReadFile("main.go")
		_, dirErr := os.ReadDir("/")
		n, stdinErr := os.Stdin.Read(make([]byte, 1))
		return fmt.Sprint(len(os.Args), len(os.Environ()), fileErr != nil, dirErr != nil, n, stdinErr)
	case "print":
		fmt.Println("out")
		fmt.Fprintln(os.Stderr, "err")
		fmt.Print("partial")
		return ""
	}
	return compute(command)
}

func depth(n int64) int64 {
	if n == 0 {
		return 0
	}
	return depth(n-1) + 1
}

// compute gives a digest that depends on the seed alone, by way of goroutines,
// growing stacks, recovered panics and the collector.
func compute(seed string) string {
	var parts [4][]byte
	var group sync.WaitGroup
	for i := range parts {
		group.Go(func() {
			defer func() { parts[i] = fmt.Append(parts[i], recover()) }()
			n := new(big.Int).SetBytes([]byte(seed))
			text := n.Exp(n, big.NewInt(50+depth(int64(100*i))), nil).String()
			runtime.GC()
			var packed bytes.Buffer
			w, _ := flate.NewWriter(&packed, 1+i)
			fmt.Fprintf(w, "%s %g", text, float64(len(text))/7)
			w.Close()
			parts[i] = packed.Bytes()
			panic(i)
		})
	}
	group.Wait()
	return fmt.Sprintf("%x", sha256.Sum256(bytes.Join(parts[:], nil)))
}

func init() { fmt.Println("starting") }

func main() {}
