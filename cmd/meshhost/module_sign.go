package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/internal/signature"
)

func signCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "sign FILE --key KEY", Short: "Put a signature into a .wasm file", Args: cobra.ExactArgs(1), RunE: sign}
	cmd.Flags().String("key", "", "the private key's file, or - for standard input")
	cmd.Flags().StringP("output", "o", "", "the file to write; by default FILE itself")
	return cmd
}

func sign(cmd *cobra.Command, args []string) error {
	out := cmp.Or(text(cmd, "output"), args[0])
	if text(cmd, "key") == "" {
		return errors.New("name the private key's file with --key; `meshhost module keygen` makes one")
	} else if out == "-" {
		return errors.New("name the file to write with -o")
	} else if info, err := os.Stat(args[0]); err == nil && info.IsDir() {
		return fmt.Errorf("%s is a folder; run `meshhost build` on it, and sign the .wasm that it writes", args[0])
	}
	if sameFile(out, text(cmd, "key")) {
		return fmt.Errorf("%s is the private key, and a key is never overwritten; name another file with -o", out)
	}
	key, err := readKey(text(cmd, "key"), signature.ParsePrivate)
	if err != nil {
		return err
	}
	wasm, err := client.ReadFile(args[0], abi.MaxModuleSize)
	if err != nil {
		return err
	}
	if wasm, err = signature.Sign(wasm, key); err != nil {
		return fmt.Errorf("%s can't be signed: %w", args[0], err)
	} else if len(wasm) > abi.MaxModuleSize {
		return fmt.Errorf("with a signature, %s would be over the limit of %s", args[0], client.Size(abi.MaxModuleSize))
	}
	if err := replaceFile(out, wasm); err != nil {
		return err
	}
	return showSigner(cmd, out, signature.Public(key))
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// replaceFile leaves the old content if it fails. It keeps a file's mode, and follows a link.
func replaceFile(path string, data []byte) error {
	mode := os.FileMode(0o644)
	if info, err := os.Stat(path); err == nil {
		if mode = info.Mode(); !mode.IsRegular() {
			return fmt.Errorf("%s is not a regular file; name one with -o", path)
		}
		if path, err = filepath.EvalSymlinks(path); err != nil {
			return err
		}
	}
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err = errors.Join(err, file.Chmod(mode), file.Sync(), file.Close()); err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		err = errors.Join(err, os.Remove(file.Name()))
	}
	return err
}

func verifyCommand() *cobra.Command {
	var sources []string
	cmd := &cobra.Command{
		Use: "verify FILE|oci://REF --key KEY", Short: "Check that one of the keys has signed a module", Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			keys, err := readPublicKeys(sources)
			if err != nil {
				return err
			} else if len(keys) == 0 {
				return errors.New("name a public key with --key")
			}
			wasm, err := readSource(cmd, args[0])
			if err != nil {
				return err
			}
			key, err := signature.Verify(wasm, keys)
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			return showSigner(cmd, args[0], key)
		},
	}
	cmd.Flags().StringArrayVar(&sources, "key", nil, "a public key, or its file; repeatable")
	return addRegistryFlag(cmd)
}

func showSigner(cmd *cobra.Command, module string, key signature.Key) error {
	return show(cmd, map[string]any{"module": module, "key": key}, row{module, "signed by", key})
}
