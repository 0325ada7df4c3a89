package host

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/document"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

type texts = map[string]string

// sources are a file, variables and flags.
type sources struct {
	file       string
	env, flags texts
}

// load writes the file as etc/node.yaml in a new working folder.
func (from sources) load(t *testing.T) (Settings, error) {
	t.Chdir(t.TempDir())
	file := filepath.Join("etc", "node.yaml")
	testkit.Check(t, os.Mkdir("etc", 0o700))
	testkit.Check(t, os.WriteFile(file, []byte(from.file), 0o600))
	s := DefaultSettings()
	err := s.Load(file, func(name string) string { return from.env[name] }, from.flags)
	return s, err
}

func TestTheZeroConfigHasNoFilesAndNoListener(t *testing.T) {
	got, err := Config{}.withDefaults()
	testkit.Check(t, err)
	want := Config{
		Engine: "wazero", DataGroups: 8, MaxBody: 4 << 20, MinFreeDisk: 256 << 20, InstanceMemory: 1 << 30, MailboxSize: 1024, MaxCalls: 8192,
		IdleTimeout: Duration(5 * time.Minute), DrainTimeout: Duration(10 * time.Second), Logger: got.Logger, Registry: got.Registry,
		Replicas: 3, ReplaceAfter: Duration(5 * time.Minute), RebalanceDelay: Duration(10 * time.Second), MovePause: Duration(50 * time.Millisecond),
		ClientTimeout: Duration(30 * time.Second), Trace: Trace{Percent: 100},
		JoinTimeout: Duration(10 * time.Second), Probe: Probe{Profile: "lan", Helpers: 3}, RetryTimeout: Duration(30 * time.Second), RetryQueue: 4096, Neighbourhood: 32,
		Bus: Bus{Duration(24 * time.Hour), 256 << 20, 64 << 20, Duration(24 * time.Hour)}, Streams: Streams{Duration(168 * time.Hour), 256 << 20},
	}
	if !reflect.DeepEqual(got, want) || got.Logger == nil {
		t.Errorf("got %+v", got)
	}
}

func TestBadConfigsAreRefused(t *testing.T) {
	for want, config := range map[string]Config{
		`"v8"`: {Engine: "v8"},
		"data_groups is 257; it must be from 1 to 256": {DataGroups: 257},
		"max_body is 5MiB; it must be at most 4MiB":    {MaxBody: 5 << 20},
		"mailbox_size is -1; it can't be negative":     {MailboxSize: -1},
		"idle_timeout is -1s; it can't be negative":    {IdleTimeout: Duration(-time.Second)},
		`listen is "7700"; write a host and a port`:    {Listen: "7700"},
		"token holds a control character":              {Token: "a\nb"},
	} {
		if _, err := New(config); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v; want %s", err, want)
		}
	}
}

func TestFlagsBeatVariablesBeatTheFile(t *testing.T) {
	s, err := sources{
		file:  "listen: file:1\ntoken: file\nmax_body: 1MiB\nlog_level: warn\n",
		env:   texts{"MESHHOST_LISTEN": "env:1", "MESHHOST_TOKEN": "env", "MESHHOST_MAX_BODY": ""},
		flags: texts{"listen": "flag:1"},
	}.load(t)
	testkit.Check(t, err)
	if got := fmt.Sprintf("%v %v %v %v %v", s.Listen, s.Token, s.MaxBody, s.LogLevel, s.Data); got != "flag:1 env 1MiB WARN meshhost-data" {
		t.Errorf("got %s", got)
	}
}

func TestTheStrongerSourceChoosesBetweenDataAndMemory(t *testing.T) {
	for _, c := range []struct {
		from sources
		data string
	}{
		{sources{file: "data: d"}, filepath.Join("etc", "d")},
		{sources{file: "data: d", flags: texts{"memory": "true"}}, ""},
		{sources{env: texts{"MESHHOST_MEMORY": "1"}, flags: texts{"data": "d"}}, "d"},
		{sources{file: "memory: true", flags: texts{"memory": "false"}}, "meshhost-data"},
	} {
		if s, err := c.from.load(t); err != nil || s.Data != c.data || s.Memory != (c.data == "") {
			t.Errorf("%+v gave data %q, memory %v, %v", c.from, s.Data, s.Memory, err)
		}
	}
}

func TestBadSettingsNameTheirSource(t *testing.T) {
	for want, from := range map[string]sources{
		`node.yaml: line 2: unknown key "lisen"; did you mean "listen"?`: {file: "data: d\nlisen: a"},
		`MESHHOST_IDLE_TIMEOUT: "5" is not a duration`:                   {env: texts{"MESHHOST_IDLE_TIMEOUT": "5"}},
		`--max-body: "big" is not a size`:                                {flags: texts{"max-body": "big"}},
		"line 1: YAML reads a word that starts with !":                   {file: "token: !abc"},
		"data is empty":      {flags: texts{"data": ""}},
		"listen is empty":    {file: `listen: ""`},
		"choose one":         {flags: texts{"data": "d", "memory": "true"}},
		"data_groups is 999": {file: "data_groups: 999"},
	} {
		if _, err := from.load(t); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v; want %s", err, want)
		}
	}
}

func TestListsMapsAndSectionsNeedOnlyTheirTags(t *testing.T) {
	var got struct {
		Join   []string `yaml:"join"`
		Labels texts    `yaml:"labels" flag:"label"`
		Probe  struct {
			Every   Duration `yaml:"every"`
			Helpers int      `yaml:"helpers"`
			MaxWait Duration `yaml:"max_wait"`
		} `yaml:"probe"`
	}
	settings := listSettings(reflect.ValueOf(&got).Elem(), "")
	env := texts{"MESHHOST_JOIN": "a:1, b:2,", "MESHHOST_PROBE_HELPERS": "3"}
	testkit.Check(t, document.Decode([]byte("join: [old]\nlabels: {old: x}\nprobe: {every: 1s, helpers: 1}"), &got))
	testkit.Check(t, setVariables(settings, func(name string) string { return env[name] }))
	testkit.Check(t, setFlags(settings, texts{"label": "zone=a,rack=2", "probe-max-wait": "2s"}))
	if text := fmt.Sprint(got); text != "{[a:1 b:2] map[rack:2 zone:a] {1s 3 2s}}" {
		t.Errorf("got %s", text)
	}
	if err := setFlags(settings, texts{"label": "zone"}); fmt.Sprint(err) != `--label: "zone" is not KEY=VALUE` {
		t.Errorf("got %v", err)
	}
}

func TestTheReferencePageMatchesTheSettings(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(testkit.Root(), "docs", "configuration.md"))
	testkit.Check(t, err)
	var want []string
	defaults := DefaultSettings()
	for _, s := range defaults.List() {
		value := cmp.Or(strings.ReplaceAll("`"+s.String()+"`", "``", ""), "none")
		want = append(want, fmt.Sprintf("| `%s` | `--%s` | `%s` | %s |", s.Key, s.Flag, s.Variable, value))
	}
	if got := regexp.MustCompile("(?m)^\\| `[a-z_.]+` \\| `--([^|]*\\|){3}").FindAllString(string(page), -1); !slices.Equal(got, want) {
		t.Errorf("the table's rows must start with:\n%s", strings.Join(want, "\n"))
	}
	example := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindStringSubmatch(string(page))
	if example == nil {
		t.Fatal("the page has no example")
	}
	_, err = sources{file: example[1]}.load(t)
	testkit.Check(t, err)
}

func TestZeroPercentIsNoneFromEverySource(t *testing.T) {
	for _, from := range []sources{
		{file: "trace: {percent: 0}"},
		{file: "trace: {percent: 50}", env: texts{"MESHHOST_TRACE_PERCENT": "0"}},
		{flags: texts{"trace-percent": "00"}},
	} {
		s, err := from.load(t)
		testkit.Check(t, err)
		config, err := s.withDefaults()
		if err != nil || config.Trace.Percent != TraceNone || config.otelSampler || s.Warnings() != nil {
			t.Errorf("%+v gave %+v, %v, %q", from, config.Trace, err, s.Warnings())
		}
	}
	_, err := sources{flags: texts{"trace-percent": "-1"}}.load(t)
	if !strings.Contains(fmt.Sprint(err), "it must be from 0 to 100") {
		t.Errorf("a negative percent gave %v", err)
	}
}

func TestNumbersAndDaysReadAlikeFromEverySource(t *testing.T) {
	for _, from := range []sources{
		{file: "data_groups: 010\nbus: {retention: 7d}"},
		{env: texts{"MESHHOST_DATA_GROUPS": "010", "MESHHOST_BUS_RETENTION": "7d"}},
		{flags: texts{"data-groups": "010", "bus-retention": "1w"}},
	} {
		s, err := from.load(t)
		if err != nil || s.DataGroups != 10 || s.Bus.Retention != Duration(168*time.Hour) {
			t.Errorf("%+v gave %d, %s, %v", from, s.DataGroups, s.Bus.Retention, err)
		}
	}
}
