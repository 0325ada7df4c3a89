package main

import (
	"fmt"
	"strings"
)

const modulePath = "github.com/meshhost/meshhost/"

// testID names a test by its package's import path and its full name. For a package as a whole,
// the name is empty.
type testID struct{ pkg, name string }

// skipList holds the tests that may be skipped, each with its reason.
type skipList map[testID]string

// parse adds the entries of a list. It ignores blank lines and those that start with #.
func (l skipList) parse(text string) error {
	for i, line := range strings.Split(text, "\n") {
		fields := strings.Fields(line)
		if len(fields) == 0 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		if len(fields) < 3 {
			return fmt.Errorf("line %d needs a package's folder, a test's name and a reason", i+1)
		}
		l[testID{modulePath + fields[0], fields[1]}] = strings.Join(fields[2:], " ")
	}
	return nil
}
