package host

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"path/filepath"
	"reflect"
	"strings"

	"github.com/meshhost/meshhost/host/internal/document"
)

// Settings is a Config as a daemon takes it from a file, variables and flags.
type Settings struct {
	Config    `yaml:",inline"`
	Memory    bool       `yaml:"memory" help:"keep everything in memory and make no files"`
	LogLevel  slog.Level `yaml:"log_level" help:"debug, info, warn or error"`
	LogFormat string     `yaml:"log_format" help:"text or json, for the node's own log"`
}

// DefaultSettings gives a node that is durable, so that nothing is lost by
// oversight, and on loopback, since the API is plain HTTP until it has a certificate.
func DefaultSettings() Settings {
	config, _ := Config{Data: "meshhost-data", Listen: "127.0.0.1:7700", PeerListen: "127.0.0.1:7701"}.withDefaults() // the defaults are valid
	return Settings{Config: config, LogFormat: "text"}
}

// Setting is one field of Settings. The key "a.b_c" has the flag "a-b-c", unless
// a flag tag names another, and the variable MESHHOST_A_B_C.
type Setting struct {
	Key, Flag, Variable, Help string

	field    reflect.Value
	fallback string // from a default tag
}

// IsSwitch reports whether the setting is true or false.
func (s Setting) IsSwitch() bool { return s.field.Kind() == reflect.Bool }

// IsList reports whether the setting takes several values, with commas between.
func (s Setting) IsList() bool {
	return s.field.Kind() == reflect.Slice || s.field.Kind() == reflect.Map
}

// String gives the setting's present value.
func (s Setting) String() string {
	if s.IsList() && s.field.Len() == 0 {
		return ""
	}
	return fmt.Sprint(s.field.Interface())
}

func (s Setting) isTraceNone() bool { return s.Key == "trace.percent" && s.field.Int() == TraceNone }

// List gives every setting.
func (s *Settings) List() []Setting { return listSettings(reflect.ValueOf(s).Elem(), "") }

func listSettings(section reflect.Value, prefix string) (all []Setting) {
	for field, value := range section.Fields() {
		switch name := field.Tag.Get("yaml"); {
		case name == "":
		case name == ",inline":
			all = append(all, listSettings(value, prefix)...)
		case document.IsSection(value):
			all = append(all, listSettings(value, prefix+name+".")...)
		default:
			flat := strings.ReplaceAll(prefix+name, ".", "_")
			all = append(all, Setting{
				Key: prefix + name, Flag: cmp.Or(field.Tag.Get("flag"), strings.ReplaceAll(flat, "_", "-")),
				Variable: "MESHHOST_" + strings.ToUpper(flat), Help: field.Tag.Get("help"), field: value, fallback: field.Tag.Get("default"),
			})
		}
	}
	return all
}

// Load overrides s with the YAML file, if one is named, then with variables,
// and then with flags, which are keyed by name. It checks the result.
// A node with such settings also follows the process's OTEL_ variables.
func (s *Settings) Load(file string, getenv func(string) string, flags map[string]string) error {
	defaultPeers := s.PeerListen
	s.PeerListen = unnamed
	defaultPercent := s.Trace.Percent
	s.Trace.Percent = unnamedNumber
	for _, source := range []func() error{
		func() error { return s.readFile(file) },
		func() error { return setVariables(s.List(), getenv) },
		func() error { return setFlags(s.List(), flags) },
	} {
		if err := s.override(source); err != nil {
			return err
		}
	}
	if s.anyPeerPort = s.PeerListen == unnamed; s.anyPeerPort {
		s.PeerListen = defaultPeers
	}
	if err := s.settleTracing(defaultPercent); err != nil {
		return err
	}
	if s.Memory {
		s.Data = ""
	}
	if s.Listen == "" {
		return errors.New("listen is empty; write a host and a port, such as 127.0.0.1:7700")
	}
	if s.LogFormat != "text" && s.LogFormat != "json" {
		return fmt.Errorf("log_format is %q; it must be text or json", s.LogFormat)
	}
	_, err := s.withDefaults()
	return err
}

// unnamed shows that no source has given a value, since no path or address can hold it.
const unnamed = "\x00"

// unnamedNumber is the same for a number that can't be negative.
const unnamedNumber = math.MinInt

// settleTracing tells a trace.percent of 0 from one that no source has given.
func (s *Settings) settleTracing(defaultPercent int) error {
	s.otelVariables = true
	s.otelSampler = false
	switch {
	case s.Trace.Percent == unnamedNumber:
		s.Trace.Percent = defaultPercent
		s.otelSampler = defaultPercent == 0 || defaultPercent == DefaultSettings().Trace.Percent
	case s.Trace.Percent == 0:
		s.Trace.Percent = TraceNone
	case s.Trace.Percent < 0:
		return tracePercentError(s.Trace.Percent)
	}
	return nil
}

// Warnings names each setting that was given as 0 and so has its default, since 0 could be meant as none.
func (s *Settings) Warnings() (warnings []string) {
	filled := *s
	filled.Config, _ = s.withDefaults() // Load has reported any error
	given := s.List()
	for i, setting := range filled.List() {
		if setting.field.CanInt() && given[i].field.IsZero() && !setting.field.IsZero() {
			warnings = append(warnings, fmt.Sprintf("%s is 0, which stands for its default of %s", setting.Key, setting))
		}
	}
	return warnings
}

// override applies one source. Data and memory are one choice, which the
// stronger source makes: a folder given by a flag beats MESHHOST_MEMORY.
func (s *Settings) override(source func() error) error {
	data, memory := s.Data, s.Memory
	s.Data = unnamed
	if err := source(); err != nil {
		return err
	}
	switch asksForMemory := s.Memory && !memory; {
	case s.Data == unnamed, s.Data == "" && s.Memory:
		s.Data = data
	case s.Data == "":
		return errors.New("data is empty; name a folder, or set memory to keep nothing")
	case asksForMemory:
		return fmt.Errorf("data is %s and memory is set beside it; choose one", s.Data)
	default:
		s.Memory = false
	}
	return nil
}

// readFile counts a relative data folder or key file from the file, so that the
// file means the same node from any working folder.
func (s *Settings) readFile(file string) error {
	if file == "" {
		return nil
	}
	text, err := document.ReadFile(file, document.MaxSize)
	if err != nil {
		return fmt.Errorf("reading the settings: %w", err)
	}
	before := map[*string]string{&s.Data: s.Data, &s.KeyFile: s.KeyFile, &s.TLS.Cert: s.TLS.Cert, &s.TLS.Key: s.TLS.Key}
	if err := document.Decode(text, s); err != nil {
		return fmt.Errorf("%s: %w", file, err)
	}
	for path, old := range before {
		if *path != old && *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(filepath.Dir(file), *path)
		}
	}
	return nil
}

// setVariables takes an empty variable for one that is not set.
func setVariables(settings []Setting, getenv func(string) string) error {
	for _, s := range settings {
		if text := strings.TrimSpace(getenv(s.Variable)); text != "" {
			if err := document.Set(s.field, text); err != nil {
				return fmt.Errorf("%s: %w", s.Variable, err)
			}
		}
	}
	return nil
}

func setFlags(settings []Setting, flags map[string]string) error {
	for _, s := range settings {
		if text, given := flags[s.Flag]; given {
			if err := document.Set(s.field, text); err != nil {
				return fmt.Errorf("--%s: %w", s.Flag, err)
			}
		}
	}
	return nil
}
