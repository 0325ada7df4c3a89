package tracing

import (
	"strings"
	"testing"
	"time"

	sdk "go.opentelemetry.io/otel/sdk/trace"
)

// environ reads variables that are written without their OTEL_, and with OTLP_ for EXPORTER_OTLP_.
func environ(line string) variables {
	var entries []string
	for entry := range strings.FieldsSeq(line) {
		entries = append(entries, "OTEL_"+strings.Replace(entry, "OTLP_", "EXPORTER_OTLP_", 1))
	}
	return readVariables(entries)
}

func TestChooseCollector(t *testing.T) {
	for _, c := range []struct{ endpoint, variables, want, warning string }{
		{"", "SERVICE_NAME=a OTLP_ENDPOINT=", "", ""},
		{"", "OTLP_ENDPOINT=https://a/otlp/", "https://a/otlp/v1/traces", ""},
		{"", "OTLP_ENDPOINT=http://a OTLP_TRACES_ENDPOINT=http://b/in", "http://b/in", ""},
		{"", "TRACES_EXPORTER=otlp", "http://localhost:4318/v1/traces", ""},
		{"", "TRACES_EXPORTER=console,OTLP OTLP_PROTOCOL=grpc", "http://localhost:4317 grpc", ""},
		{"", "OTLP_ENDPOINT=a:4317 OTLP_PROTOCOL=grpc", "https://a:4317 grpc", ""},
		{"", "OTLP_ENDPOINT=a:4317 OTLP_PROTOCOL=grpc OTLP_INSECURE=true", "http://a:4317 grpc", ""},
		{"", "OTLP_TRACES_ENDPOINT=http://a OTLP_PROTOCOL=grpc OTLP_TRACES_PROTOCOL=http/json",
			"http://a http/json", ""},
		{"", "OTLP_ENDPOINT=http://a SDK_DISABLED=TRUE", "", ""},
		{"", "OTLP_ENDPOINT=http://a TRACES_EXPORTER=none", "", ""},
		{"", "OTLP_ENDPOINT=http://a TRACES_EXPORTER=zipkin", "", ""},
		{"", "OTLP_ENDPOINT=a:4318", "", "OTEL_EXPORTER_OTLP_ENDPOINT is not a URL"},
		{"http://own", "OTLP_TRACES_ENDPOINT=http://a", "http://own/v1/traces", ""},
		{"http://own", "SDK_DISABLED=true", "http://own/v1/traces", "OTEL_SDK_DISABLED asks for no traces"},
		{"http://own", "OTLP_PROTOCOL=grpc", "http://own/v1/traces http/protobuf", "OTEL_EXPORTER_OTLP_PROTOCOL is"},
	} {
		to, warning := environ(c.variables).chooseCollector(c.endpoint)
		got := strings.TrimSpace(to.url + " " + to.protocol)
		if got != c.want || !strings.HasPrefix(warning, c.warning) || c.warning == "" && warning != "" {
			t.Errorf("%q with %s gave %q and %q; want %q and %q",
				c.endpoint, c.variables, got, warning, c.want, c.warning)
		}
	}
}

func TestWhatIsNotSupportedIsNamed(t *testing.T) {
	for line, want := range map[string]string{
		"OTLP_METRICS_HEADERS=key=secret":                   "OTEL_EXPORTER_OTLP_METRICS_HEADERS is not supported",
		"BSP_MAX_QUEUE_SIZE=9":                              "OTEL_BSP_MAX_QUEUE_SIZE is not supported",
		"PROPAGATORS=tracecontext,b3":                       `OTEL_PROPAGATORS has "b3"`,
		"TRACES_SAMPLER=xray":                               `OTEL_TRACES_SAMPLER has "xray"`,
		"METRICS_EXPORTER=otlp":                             `OTEL_METRICS_EXPORTER has "otlp"`,
		"BSP_SCHEDULE_DELAY=5s":                             `OTEL_BSP_SCHEDULE_DELAY is "5s"`,
		"BSP_SCHEDULE_DELAY=0":                              "from 1 to",
		"BSP_EXPORT_TIMEOUT=-1":                             "from 0 to",
		"BSP_MAX_EXPORT_BATCH_SIZE=-1":                      "from 1 to 4096",
		"OTLP_TIMEOUT=10s":                                  "must be a whole number",
		"SPAN_EVENT_COUNT_LIMIT=many":                       "must be a whole number",
		"SDK_DISABLED=1":                                    `OTEL_SDK_DISABLED has "1"`,
		"TRACES_SAMPLER_ARG=0.1":                            "OTEL_TRACES_SAMPLER_ARG has no effect",
		"TRACES_SAMPLER=traceidratio TRACES_SAMPLER_ARG=25": "must be from 0 to 1",
	} {
		got := environ(line).unsupported()
		if len(got) != 1 || !strings.Contains(got[0], want) || strings.Contains(got[0], "secret") {
			t.Errorf("%s gave %q; want %s", line, got, want)
		}
	}
	const usual = "OTLP_TRACES_HEADERS=a=b LOGS_EXPORTER=none TRACES_SAMPLER=traceidratio TRACES_SAMPLER_ARG=.5"
	if got := environ(usual).unsupported(); got != nil {
		t.Errorf("got %q", got)
	}
}

func TestBadBatchSettingsGiveWayToTheDefaults(t *testing.T) {
	type options = sdk.BatchSpanProcessorOptions
	for line, want := range map[string]options{
		"": {BatchTimeout: 5 * time.Second}, // an embedder's process may have a delay of 0 too
		"BSP_SCHEDULE_DELAY=0 BSP_EXPORT_TIMEOUT=-1 BSP_MAX_EXPORT_BATCH_SIZE=4097": {
			BatchTimeout: 5 * time.Second, ExportTimeout: 30 * time.Second, MaxExportBatchSize: 512,
		},
		"BSP_SCHEDULE_DELAY=1 BSP_EXPORT_TIMEOUT=0 BSP_MAX_EXPORT_BATCH_SIZE=4096": {
			BatchTimeout: time.Millisecond, MaxExportBatchSize: 4096,
		},
	} {
		var got options
		environ(line).setBatching(&got)
		if got != want {
			t.Errorf("%q gave %+v", line, got)
		}
	}
}
