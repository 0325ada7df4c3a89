// Command is a plain WASI program for tests. Its input is a verb and an argument.
package main

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
)

var runs int

func must[T any](value T, err error) T {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	return value
}

func main() {
	verb, argument, _ := strings.Cut(string(must(io.ReadAll(os.Stdin))), " ")
	switch runs++; verb {
	case "upper":
		fmt.Print(strings.ToUpper(argument), runs)
	case "exit":
		fmt.Print("dropped")
		fmt.Fprint(os.Stderr, "giving up\n\n")
		os.Exit(must(strconv.Atoi(argument)))
	case "fail":
		fmt.Println("first line\n" + strings.Repeat("x", 1<<20) + "\nlast line")
		fmt.Fprintln(os.Stderr, "a warning\nthe cause")
		for argument == "slowly" {
		}
		os.Exit(1)
	case "piped":
		input, output := must(os.Stdin.Stat()), must(os.Stdout.Stat())
		fmt.Print(input.Mode()&os.ModeCharDevice == 0, output.Mode()&os.ModeCharDevice == 0)
	case "scratch":
		fmt.Print(len(must(os.ReadDir("/tmp"))), " ")
		must(0, os.MkdirAll("/tmp/a/b", 0o700))
		must(0, os.WriteFile("/tmp/a/b/new", make([]byte, must(strconv.Atoi(argument))), 0o600))
		must(0, os.Rename("/tmp/a/b/new", "/tmp/kept"))
		must(0, os.RemoveAll("/tmp/a"))
		fmt.Print(must(os.ReadDir("/tmp")), len(must(os.ReadFile("/tmp/kept"))))
	case "env":
		fmt.Print(os.Args, os.Environ())
	case "read":
		os.Stdout.Write(must(os.ReadFile(argument)))
	case "tail":
		file, part := must(os.Open(argument)), make([]byte, 2)
		must(file.Seek(-3, io.SeekEnd))
		must(file.ReadAt(part, 1))
		fmt.Printf("%s %s %d", must(io.ReadAll(file)), part, must(file.Stat()).Size())
	case "list":
		entries := must(os.ReadDir(argument))
		fmt.Print(len(entries), entries[:min(len(entries), 3)])
	case "write":
		must(0, os.WriteFile(argument, nil, 0o600))
	case "remove":
		must(0, os.Remove(argument))
	case "hoard":
		for {
			must(os.Open(argument))
		}
	case "flood":
		for {
			fmt.Print(strings.Repeat("x", 1<<20))
		}
	}
}
