// Testreport reads the output of `go test -json` and prints what plain `go test` would: a line for
// each package, and the output of the tests that failed. It also prints each skipped test.
//
// It exits with 1 if a test failed, if none passed, as with a stale -run pattern, or if a test was
// skipped that none of the files in its arguments lists:
//
//	go test ./... -json | testreport [LIST...]
//
// Each line of a list has a package's folder, a test's full name and the reason for the skip.
package main

import (
	"fmt"
	"os"
)

func main() {
	err := run(os.Args[1:])
	if err != nil {
		fmt.Fprintln(os.Stderr, "testreport:", err)
		os.Exit(1)
	}
}

func run(lists []string) error {
	allowed := skipList{}
	for _, path := range lists {
		text, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		err = allowed.parse(string(text))
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	return report(os.Stdin, os.Stdout, allowed)
}
