package main

import (
	"fmt"
	"os"

	meshhost "github.com/meshhost/meshhost/sdk/go"
)

var heldFiles []*os.File

func init() {
	// It opens a file as often as it can, keeps all of them open, and tells what stopped it.
	method("hold_files", func(_ *meshhost.Context, path string) any {
		for {
			file, err := os.Open(path)
			if err != nil {
				return fmt.Sprintf("%d files: %v", len(heldFiles), err)
			}
			heldFiles = append(heldFiles, file)
		}
	})
}
