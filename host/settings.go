package host

import (
	"fmt"
	"log/slog"
	"reflect"
	"strings"

	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/document"
)

// Settings is a Config as a daemon takes it from a file, variables and flags.
type Settings struct {
	Config   `yaml:",inline"`
	Memory   bool       `yaml:"memory" help:"keep everything in memory and make no files"`
	LogLevel slog.Level `yaml:"log_level" help:"debug, info, warn or error"`
}

// DefaultSettings gives a durable node on loopback.
func DefaultSettings() Settings {
	config, _ := Config{Data: "meshhost-data", Listen: "127.0.0.1:7700"}.withDefaults() // the defaults are valid
	return Settings{Config: config}
}

// Setting describes one field of Settings.
type Setting struct {
	Key, Flag, Variable string
	Value               any
	Help                string
}

// List gives every setting, with its present value.
func (s *Settings) List() []Setting {
	var all []Setting
	v := reflect.ValueOf(s).Elem()
	for _, field := range reflect.VisibleFields(v.Type()) {
		if help, key := field.Tag.Get("help"), field.Tag.Get("yaml"); help != "" {
			all = append(all, Setting{
				Key: key, Flag: strings.ReplaceAll(key, "_", "-"), Variable: "MESHHOST_" + strings.ToUpper(key),
				Value: v.FieldByIndex(field.Index).Interface(), Help: help,
			})
		}
	}
	return all
}

// Load overrides s with the YAML file, if one is named, then with variables,
// and then with flags, which are keyed by name.
func (s *Settings) Load(file string, getenv func(string) string, flags map[string]string) error {
	if file != "" {
		data, err := document.ReadFile(file, document.MaxSize)
		if err != nil {
			return err
		}
		if err := document.Decode(data, s); err != nil {
			return fmt.Errorf("%s: %w", file, err)
		}
	}
	fields := document.Fields(reflect.ValueOf(s).Elem())
	for _, setting := range s.List() {
		source := "--" + setting.Flag
		text, given := flags[setting.Flag]
		if !given {
			source, text = setting.Variable, getenv(setting.Variable)
		}
		if given || text != "" {
			if err := document.Set(fields[setting.Key], text); err != nil {
				return fmt.Errorf("%s: %w", source, err)
			}
		}
	}
	if s.Memory {
		s.Data = ""
	} else if s.Data == "" {
		return fmt.Errorf("data is empty; name a folder, or set memory to keep nothing")
	}
	return nil
}

// Info is what a data folder tells of its node.
type Info = datadir.Info

// Inspect finds the node that runs on a data folder, if one does.
func Inspect(dataFolder string) (Info, error) { return datadir.Inspect(dataFolder) }
