package tracing

import (
	"fmt"
	"maps"
	"math"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	sdk "go.opentelemetry.io/otel/sdk/trace"
)

// OpenTelemetry's standard variables. The Go SDK reads many of them itself, but leaves to the program whether to
// export, by which protocol, and what to do about those that it does not know.

const (
	protocolGRPC     = "grpc"
	protocolProtobuf = "http/protobuf"
	protocolJSON     = "http/json"
)

// honoured matches the variables that have an effect, here or in the SDK.
var honoured = regexp.MustCompile(`^OTEL_(` + strings.Join([]string{
	`SDK_DISABLED|SERVICE_NAME|RESOURCE_ATTRIBUTES|PROPAGATORS|TRACES_(EXPORTER|SAMPLER|SAMPLER_ARG)`,
	`EXPORTER_OTLP_(TRACES_)?(ENDPOINT|PROTOCOL|HEADERS|TIMEOUT|COMPRESSION|CERTIFICATE|CLIENT_CERTIFICATE|CLIENT_KEY)`,
	`EXPORTER_OTLP_(TRACES_)?INSECURE`,
	`BSP_(SCHEDULE_DELAY|EXPORT_TIMEOUT|MAX_EXPORT_BATCH_SIZE)`,
	`(SPAN_|EVENT_|LINK_)?ATTRIBUTE_COUNT_LIMIT|(SPAN_)?ATTRIBUTE_VALUE_LENGTH_LIMIT|SPAN_(EVENT|LINK)_COUNT_LIMIT`,
	`(METRICS|LOGS)_EXPORTER`,
}, "|") + `)$`)

// choices has the values that a node supports, for the variables that take one word or a list of them.
var choices = map[string][]string{
	"OTEL_SDK_DISABLED":                     {"true", "false"},
	"OTEL_TRACES_EXPORTER":                  {"otlp", "none"},
	"OTEL_METRICS_EXPORTER":                 {"prometheus", "none"},
	"OTEL_LOGS_EXPORTER":                    {"none"},
	"OTEL_PROPAGATORS":                      {"tracecontext"},
	"OTEL_EXPORTER_OTLP_PROTOCOL":           {protocolProtobuf, protocolJSON, protocolGRPC},
	"OTEL_EXPORTER_OTLP_TRACES_PROTOCOL":    {protocolProtobuf, protocolJSON, protocolGRPC},
	"OTEL_EXPORTER_OTLP_COMPRESSION":        {"gzip", "none"},
	"OTEL_EXPORTER_OTLP_TRACES_COMPRESSION": {"gzip", "none"},
	"OTEL_TRACES_SAMPLER": {
		"always_on", "always_off", "traceidratio",
		"parentbased_always_on", "parentbased_always_off", "parentbased_traceidratio",
	},
}

const (
	scheduleDelay = "OTEL_BSP_SCHEDULE_DELAY"
	exportTimeout = "OTEL_BSP_EXPORT_TIMEOUT"
	batchSize     = "OTEL_BSP_MAX_EXPORT_BATCH_SIZE"
)

// ranges has the values that a node supports, for the variables that take a count or milliseconds.
var ranges = map[string]struct{ low, high int }{
	scheduleDelay:                       {1, math.MaxInt32},
	exportTimeout:                       {0, math.MaxInt32},
	batchSize:                           {1, maxQueuedSpans},
	"OTEL_EXPORTER_OTLP_TIMEOUT":        {0, math.MaxInt32},
	"OTEL_EXPORTER_OTLP_TRACES_TIMEOUT": {0, math.MaxInt32},
}

// variables holds the OTEL_ variables that are not empty.
type variables map[string]string

func readVariables(environ []string) variables {
	found := variables{}
	for _, entry := range environ {
		name, value, _ := strings.Cut(entry, "=")
		if value = strings.TrimSpace(value); strings.HasPrefix(name, "OTEL_") && value != "" {
			found[name] = value
		}
	}
	return found
}

// words gives a variable's list of values, in lower case.
func (v variables) words(name string) []string {
	return strings.FieldsFunc(strings.ToLower(v[name]), func(r rune) bool { return r == ',' || r == ' ' })
}

// number gives the value of a variable of ranges, and whether it is within its range.
func (v variables) number(name string) (int, bool) {
	n, err := strconv.Atoi(v[name])
	return n, err == nil && n >= ranges[name].low && n <= ranges[name].high
}

// setBatching corrects what the SDK has read from the process's variables. That takes any number, and with a delay of
// 0 or less it never rests.
func (v variables) setBatching(o *sdk.BatchSpanProcessorOptions) {
	if o.BatchTimeout <= 0 {
		o.BatchTimeout = sdk.DefaultScheduleDelay * time.Millisecond
	}
	numberOr := func(name string, fallback int) int {
		if n, valid := v.number(name); valid {
			return n
		}
		return fallback
	}
	if v[scheduleDelay] != "" {
		o.BatchTimeout = time.Duration(numberOr(scheduleDelay, sdk.DefaultScheduleDelay)) * time.Millisecond
	}
	if v[exportTimeout] != "" {
		o.ExportTimeout = time.Duration(numberOr(exportTimeout, sdk.DefaultExportTimeout)) * time.Millisecond
	}
	if v[batchSize] != "" {
		o.MaxExportBatchSize = numberOr(batchSize, sdk.DefaultMaxExportBatchSize)
	}
}

// exporterVariable gives the name under which an exporter's setting is given. That for traces alone comes first.
func (v variables) exporterVariable(setting string) string {
	if name := "OTEL_EXPORTER_OTLP_TRACES_" + setting; v[name] != "" {
		return name
	}
	return "OTEL_EXPORTER_OTLP_" + setting
}

// switchedOffBy names the variable that asks for no OTLP traces, if there is one.
func (v variables) switchedOffBy() string {
	if strings.EqualFold(v["OTEL_SDK_DISABLED"], "true") {
		return "OTEL_SDK_DISABLED"
	}
	if exporters := v.words("OTEL_TRACES_EXPORTER"); len(exporters) > 0 && !slices.Contains(exporters, "otlp") {
		return "OTEL_TRACES_EXPORTER"
	}
	return ""
}

// unsupported describes each variable or value that has no effect. It quotes no value that could be a secret.
func (v variables) unsupported() (warnings []string) {
	for _, name := range slices.Sorted(maps.Keys(v)) {
		if !honoured.MatchString(name) {
			warnings = append(warnings, name+" is not supported, and has no effect")
			continue
		}
		if bounds, isNumber := ranges[name]; isNumber {
			if _, valid := v.number(name); !valid {
				warnings = append(warnings, fmt.Sprintf("%s is %.40q; it must be a whole number from %d to %d",
					name, v[name], bounds.low, bounds.high))
			}
		}
		// The SDK takes a negative limit for none.
		if _, err := strconv.Atoi(v[name]); err != nil && strings.HasSuffix(name, "_LIMIT") {
			warnings = append(warnings, fmt.Sprintf("%s is %.40q; it must be a whole number", name, v[name]))
		}
		for _, word := range v.words(name) {
			if supported, limited := choices[name]; limited && !slices.Contains(supported, word) {
				warnings = append(warnings, fmt.Sprintf("%s has %.40q, which is not supported; it takes %s",
					name, word, strings.Join(supported, ", ")))
			}
		}
	}
	if argument := v["OTEL_TRACES_SAMPLER_ARG"]; argument != "" {
		ratio, err := strconv.ParseFloat(argument, 64)
		isRatio := err == nil && ratio >= 0 && ratio <= 1
		if !strings.HasSuffix(strings.ToLower(v["OTEL_TRACES_SAMPLER"]), "traceidratio") {
			warnings = append(warnings, "OTEL_TRACES_SAMPLER_ARG has no effect unless OTEL_TRACES_SAMPLER is "+
				"traceidratio or parentbased_traceidratio")
		} else if !isRatio {
			warnings = append(warnings,
				fmt.Sprintf("OTEL_TRACES_SAMPLER_ARG is %.40q; it must be from 0 to 1", argument))
		}
	}
	return warnings
}

// collector is where spans go. Without a URL they go nowhere.
type collector struct {
	url, protocol string
}

// chooseCollector prefers the node's own endpoint, if it has one, to the variables. The warning, if there is one,
// names a variable that was not followed.
func (v variables) chooseCollector(endpoint string) (to collector, warning string) {
	protocolVariable := v.exporterVariable("PROTOCOL")
	to.protocol = strings.ToLower(v[protocolVariable])
	if to.protocol != "" && !slices.Contains(choices[protocolVariable], to.protocol) {
		to.protocol = protocolProtobuf
	}
	off := v.switchedOffBy()
	if endpoint != "" {
		to.url = withTracesPath(endpoint)
		if to.protocol == protocolGRPC {
			to.protocol = protocolProtobuf
			warning = protocolVariable + " is grpc, but trace.endpoint is set, and that takes OTLP/HTTP"
		}
		if off != "" {
			warning = off + " asks for no traces, but trace.endpoint is set, and that comes first"
		}
		return to, warning
	}

	endpointVariable := v.exporterVariable("ENDPOINT")
	endpoint = v[endpointVariable]
	switch {
	case off != "", endpoint == "" && v["OTEL_TRACES_EXPORTER"] == "":
		return collector{}, ""
	case endpoint == "" && to.protocol == protocolGRPC:
		endpoint = "http://localhost:4317"
	case endpoint == "":
		endpoint = "http://localhost:4318"
	case to.protocol == protocolGRPC && !strings.Contains(endpoint, "://"):
		// Only for gRPC does the standard allow a bare host and port.
		scheme := "https://"
		if strings.EqualFold(v[v.exporterVariable("INSECURE")], "true") {
			scheme = "http://"
		}
		endpoint = scheme + endpoint
	}
	parsed, err := url.Parse(endpoint)
	if err != nil || parsed.Host == "" || parsed.Scheme != "http" && parsed.Scheme != "https" {
		return collector{}, endpointVariable + " is not a URL such as http://127.0.0.1:4318, so there are no traces"
	}
	to.url = endpoint
	if to.protocol != protocolGRPC && endpointVariable == "OTEL_EXPORTER_OTLP_ENDPOINT" {
		to.url = withTracesPath(endpoint)
	}
	return to, ""
}

func withTracesPath(base string) string {
	const path = "/v1/traces"
	return strings.TrimSuffix(strings.TrimRight(base, "/"), path) + path
}
