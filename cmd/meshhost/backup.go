package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host"
)

func backupCommand() *cobra.Command {
	cmd := remote("backup FILE", "Copy a live cluster's state into a file, or - for standard output", cobra.ExactArgs(1), takeBackup)
	cmd.Flags().Bool("verify", false, "only check a file that is there")
	return cmd
}

func showBackup(cmd *cobra.Command, taken host.Backup, what string) error {
	return show(cmd, taken, row{fmt.Sprintf("the backup of %s is %s", taken.Taken.Format(time.RFC3339), what)})
}

// writeWhole leaves what was at path alone unless write succeeds. The file has secrets, so only its owner may read it.
func writeWhole(path string, write func(io.Writer) error) error {
	if path == "-" {
		return write(os.Stdout)
	}
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	if err := cmp.Or(write(file), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	return syncFolderOf(path)
}

// syncFolderOf makes a file's name outlast a power cut.
func syncFolderOf(path string) error {
	if runtime.GOOS == "windows" {
		return nil // it has no way to sync a folder
	}
	folder, err := os.Open(filepath.Dir(path))
	if errors.Is(err, fs.ErrPermission) {
		return nil // a folder that may be written and not read can't be synced
	}
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}

func takeBackup(s session) (err error) {
	var taken host.Backup
	verify := func(from io.Reader, size int64) error {
		bar := progress(size, "reading")
		defer bar.Exit() //nolint:errcheck // it only draws
		taken, err = host.VerifyBackup(io.TeeReader(from, bar))
		return err
	}
	if text(s.cmd, "verify") == "true" {
		file, size, err := openInput(s.args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		if err := verify(file, size); err != nil {
			return err
		}
		return showBackup(s.cmd, taken, "sound")
	}
	err = writeWhole(s.args[0], func(to io.Writer) error {
		stream, err := s.Backup(s.ctx)
		if err != nil {
			return err
		}
		defer stream.Close()
		return verify(io.TeeReader(stream, to), -1)
	})
	if err != nil || s.args[0] == "-" {
		return err
	}
	return showBackup(s.cmd, taken, "written and sound")
}

// offline makes a command that works on data folders, with a node's settings.
func offline(cmd *cobra.Command, run func(cmd *cobra.Command, args []string, config host.Config) error) *cobra.Command {
	cmd.Flags().String("key-file", "", "the key that encrypts the store (MESHHOST_KEY_FILE)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		settings := host.DefaultSettings()
		if err := loadSettings(cmd, &settings); err != nil {
			return err
		}
		return run(cmd, args, settings.Config)
	}
	return cmd
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "restore FILE", Short: "Make a new data folder of a backup, for a cluster's first node", Args: cobra.ExactArgs(1)}
	return offline(addFolderFlags(cmd), func(cmd *cobra.Command, args []string, config host.Config) error {
		file, size, err := openInput(args[0])
		if err != nil {
			return err
		}
		defer file.Close()
		if size < 0 {
			return errors.New("the backup must be a file that is not empty, since it is checked whole before anything is written")
		}
		bar := progress(2*size, "restoring")
		taken, err := host.Restore(config, struct {
			io.Reader
			io.Seeker
		}{io.TeeReader(file, bar), file})
		if _ = bar.Exit(); err != nil { // it only draws
			return err
		}
		return showBackup(cmd, taken, "restored into "+config.Data)
	})
}

func salvageCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "salvage FILE DATA...", Short: "Make a backup of the stopped nodes that are left of a cluster", Args: cobra.MinimumNArgs(2)}
	return offline(cmd, func(cmd *cobra.Command, args []string, config host.Config) (err error) {
		var losses []host.Loss
		if args[0] == "-" {
			return errors.New("name a file; standard output has the report")
		} else if err := writeWhole(args[0], func(to io.Writer) error { losses, err = host.Salvage(config, args[1:], to); return err }); err != nil {
			return err
		}
		rows := []row{{"GROUP", "STATE", "OF"}}
		for _, loss := range losses {
			state, of := "may lack its last writes", strings.Join(loss.Containers, " ")
			if loss.Gone {
				state = "lost"
			} else if loss.Group == 0 {
				of = "modules, pools and tokens"
			}
			rows = append(rows, row{loss.Group, state, of})
		}
		if len(losses) == 0 {
			rows = []row{{"nothing that was acknowledged is lost"}}
		}
		return show(cmd, map[string][]host.Loss{"losses": append([]host.Loss{}, losses...)}, rows...)
	})
}
