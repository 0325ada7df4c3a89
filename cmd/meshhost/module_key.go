package main

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/internal/signature"
)

// maxKeyFileSize leaves room for a key of the wrong kind, so that the error can name it.
const maxKeyFileSize = 64 << 10

func keygenCommand() *cobra.Command {
	return &cobra.Command{Use: "keygen NAME", Short: "Make a signing key, as NAME.key and NAME.pub", Args: cobra.ExactArgs(1), RunE: keygen}
}

func keygen(cmd *cobra.Command, args []string) error {
	_, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	private, public := signature.PEM(key)
	privatePath, publicPath := args[0]+".key", args[0]+".pub"
	if err := createKeyFile(privatePath, private, 0o600); err != nil {
		return err
	}
	if err := createKeyFile(publicPath, public, 0o644); err != nil {
		return errors.Join(err, os.Remove(privatePath))
	}
	return show(cmd, map[string]any{"private": privatePath, "public": publicPath, "key": signature.Public(key)},
		row{"private", privatePath}, row{"public", publicPath}, row{"key", signature.Public(key)})
}

func createKeyFile(path string, data []byte, mode fs.FileMode) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and a key is never overwritten; pick another name", path)
	} else if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(path)) // it was made just now, and is not whole
	}
	return syncFolderOf(path)
}

func readKey[K any](path string, parse func(string) (K, error)) (key K, err error) {
	data, err := client.ReadFile(path, maxKeyFileSize)
	if err != nil {
		return key, err
	}
	if data, err = client.Text(data); err == nil {
		key, err = parse(string(data))
	}
	if err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return key, err
}

// readPublicKeys takes each key from a file, or as `module trust list` prints it.
func readPublicKeys(sources []string) (keys []signature.Key, err error) {
	for _, source := range sources {
		key, err := signature.ParsePublic(source)
		if err != nil {
			if key, err = readKey(source, signature.ParsePublic); err != nil {
				return nil, err
			}
		}
		keys = append(keys, key)
	}
	return keys, nil
}
