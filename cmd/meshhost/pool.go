package main

import (
	"encoding"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/meshhost/meshhost/host/client"
)

func poolCommand() *cobra.Command {
	return group("pool", "Make, change, move and list pools",
		addSpecFlags(remote("create NAME", "Make a pool", cobra.ExactArgs(1), createPool)),
		addSpecFlags(remote("set NAME", "Change what is named of a pool, and keep the rest", cobra.ExactArgs(1), func(s session) error {
			pool, err := s.Pool(s.ctx, s.args[0])
			if err != nil {
				return err
			}
			return s.putPool(pool.PoolSpec)
		})),
		remote("list", "List the pools", cobra.NoArgs, listPools),
		remote("get NAME", "Describe a pool", cobra.ExactArgs(1), func(s session) error { return s.showPool(s.Pool(s.ctx, s.args[0])) }),
		stateCommand(), backlogCommand(), deadLettersCommand(),
		remote("migrate NAME CONTAINER NODE", "Move a container to a node while it serves", cobra.ExactArgs(3), migrate),
		remote("delete NAME", "Delete a pool and erase its state", cobra.ExactArgs(1), func(s session) error {
			return s.DeletePool(s.ctx, s.args[0])
		}))
}

func addSpecFlags(cmd *cobra.Command) *cobra.Command {
	flags := cmd.Flags()
	flags.StringP("file", "f", "", "a YAML or JSON spec, which the other flags override")
	flags.String("manifest", "", "an Extism manifest to take config, limits and grants from")
	flags.String("engine", "", "wazero or wasmtime; by default each node's own")
	flags.String("module", "", "NAME to follow or NAME@VERSION to pin; by default the pool's name")
	flags.String("placement-module", "", "the module whose schedule_recover places a dead node's containers")
	flags.Int("containers", 0, "the number of containers, fixed once the pool is made")
	flags.StringArray("set", nil, "KEY=VALUE for the plugin's config; repeatable")
	flags.Bool("public", false, "take calls without a token")
	flags.String("timeout", "", "the time limit of a call, such as 5s")
	flags.String("memory-limit", "", "the memory limit of an instance, such as 64MiB")
	flags.String("storage-limit", "", "the most that the pool may store, such as 10GiB; 0 for no limit")
	flags.String("backlog-limit", "", "the most that may wait in one subscription, such as 256MiB")
	flags.String("retry-for", "", "how long a failing message or timer is tried, such as 10m")
	flags.Int("retry-attempts", 0, "how often it is tried at most; 0 for no limit")
	flags.String("retry-max-delay", "", "the longest pause between two attempts, such as 15s")
	flags.StringArray("arg", nil, "an argument for a WASI command; repeatable, and replaces those that the pool has")
	flags.Bool("no-args", false, "remove the arguments that the pool has")
	cmd.MarkFlagsMutuallyExclusive("arg", "no-args")
	flags.Bool("call-args", false, "let calls add arguments; by default they may unless the pool is public")
	flags.String("scratch", "", "the size of a private folder in memory, such as 16MiB; 0 for none")
	return cmd
}

func createPool(s session) error {
	if _, err := s.Pool(s.ctx, s.args[0]); err == nil {
		return fmt.Errorf("the pool %s exists; change it with: meshhost pool set", s.args[0])
	} else if client.CodeOf(err) != client.NotFound {
		return err
	}
	return s.putPool(client.PoolSpec{Module: s.args[0]})
}

// putPool sends spec with the file and the flags laid over it.
func (s session) putPool(spec client.PoolSpec) (err error) {
	flags := s.cmd.Flags()
	if file := text(s.cmd, "file"); file != "" {
		if spec, err = client.ReadPoolFile(file, spec); err != nil {
			return err
		}
	}
	if file := text(s.cmd, "manifest"); file != "" {
		manifest, err := client.ReadExtismManifest(file)
		if err != nil {
			return err
		}
		spec = manifest.Spec(spec)
		for _, warning := range manifest.Warnings() {
			fmt.Fprintf(stderr, "meshhost: warning: %s: %s\n", file, warning)
		}
	}
	for flag, field := range map[string]*string{"module": &spec.Module, "placement-module": &spec.PlacementModule, "engine": &spec.Engine} {
		if flags.Changed(flag) {
			*field = text(s.cmd, flag)
		}
	}
	// The getters fail only for a flag that is not defined.
	if flags.Changed("containers") {
		spec.Containers, _ = flags.GetInt("containers")
	}
	if flags.Changed("public") {
		spec.Public, _ = flags.GetBool("public")
	}
	if flags.Changed("retry-attempts") {
		spec.Retry.Attempts, _ = flags.GetInt("retry-attempts")
	}
	if flags.Changed("arg") {
		// GetStringArray goes through text, and so loses an empty argument that is the only one.
		spec.Args = flags.Lookup("arg").Value.(pflag.SliceValue).GetSlice()
	}
	if none, _ := flags.GetBool("no-args"); none {
		spec.Args = nil
	}
	if flags.Changed("call-args") {
		spec.CallArgs = new(text(s.cmd, "call-args") == "true")
	}
	for flag, field := range map[string]encoding.TextUnmarshaler{
		"timeout": &spec.Limits.Timeout, "memory-limit": &spec.Limits.Memory,
		"storage-limit": &spec.Limits.Storage, "backlog-limit": &spec.Limits.Backlog,
		"retry-for": &spec.Retry.For, "retry-max-delay": &spec.Retry.MaxDelay, "scratch": &spec.Allow.Scratch.Size,
	} {
		if flags.Changed(flag) {
			err = errors.Join(err, field.UnmarshalText([]byte(text(s.cmd, flag))))
		}
	}
	if flags.Changed("scratch") && spec.Allow.Scratch.Size == 0 {
		spec.Allow.Scratch = client.Scratch{}
	}
	if spec.Config == nil {
		spec.Config = client.PluginConfig{}
	}
	pairs, _ := flags.GetStringArray("set")
	for _, pair := range pairs {
		key, value, found := strings.Cut(pair, "=")
		if spec.Config[key] = value; !found {
			return fmt.Errorf("--set %q: write it as KEY=VALUE", pair)
		}
	}
	if err != nil {
		return err
	}
	return s.showPool(s.PutPool(s.ctx, s.args[0], spec))
}

func migrate(s session) error {
	container, containerErr := strconv.Atoi(s.args[1])
	node, nodeErr := strconv.ParseUint(s.args[2], 10, 64)
	if containerErr != nil || nodeErr != nil {
		return fmt.Errorf("the container %q and the node %q must both be numbers, as in: meshhost pool migrate %s 0 2", s.args[1], s.args[2], s.args[0])
	}
	at, err := s.Migrate(s.ctx, s.args[0], container, node)
	if err != nil {
		return err
	}
	return show(s.cmd, at, row{"CONTAINER", "NODE", "EPOCH"}, row{at.Container, at.Node, at.Epoch})
}

// maxListed is how many of a node's containers a table names.
const maxListed = 32

func (s session) showPool(p client.Pool, err error) error {
	if err != nil {
		return err
	}
	rows := []row{
		{"name", p.Name}, {"id", p.ID}, {"module", p.Module}, {"version", p.Version}, {"containers", p.Containers},
		{"instances", p.Instances}, {"public", p.Public}, {"timeout", p.Limits.Timeout}, {"memory", p.Limits.Memory},
	}
	if p.Limits.Storage > 0 {
		rows = append(rows, row{"storage limit", p.Limits.Storage})
	}
	if p.Limits.Backlog > 0 {
		rows = append(rows, row{"backlog limit", p.Limits.Backlog})
	}
	if len(p.Args) > 0 {
		rows = append(rows, row{"args", fmt.Sprintf("%q", p.Args)})
	}
	if p.CallArgs != nil {
		rows = append(rows, row{"call args", *p.CallArgs})
	}
	if scratch := p.Allow.Scratch; scratch.Size > 0 {
		rows = append(rows, row{"allow scratch", fmt.Sprintf("%s at %s", scratch.Size, scratch.Folder())})
	}
	if p.Retry != (client.Retry{}) { // a node of the first release tells neither this nor the usage
		rows = append(rows, row{"retry", describeRetry(p.Retry)})
		rows = append(rows, usageRows(p.PoolUsage)...)
	}
	names := func(pairs map[string]string) string { return strings.Join(slices.Sorted(maps.Keys(pairs)), " ") }
	rows = append(rows, slices.DeleteFunc([]row{
		{"placement module", p.PlacementModule}, {"engine", p.Engine}, {"allow http", strings.Join(p.Allow.HTTP, " ")},
		{"allow send", strings.Join(p.Allow.Send, " ")}, {"allow publish", strings.Join(p.Allow.Publish, " ")}, {"subscribe", strings.Join(p.Subscribe, " ")},
		{"allow folders", names(p.Allow.Folders)}, {"allow env", names(p.Allow.Env)}, {"allow secrets", names(p.Allow.Secrets)},
	}, func(r row) bool { return r[1] == "" })...)
	owned := map[uint64][]string{}
	for _, at := range p.Placement {
		owned[at.Node] = append(owned[at.Node], strconv.Itoa(at.Container))
	}
	for _, node := range slices.Sorted(maps.Keys(owned)) {
		numbers := owned[node]
		if len(numbers) > maxListed {
			numbers = append(numbers[:maxListed], fmt.Sprintf("and %d more", len(numbers)-maxListed))
		}
		rows = append(rows, row{fmt.Sprintf("on node %d", node), strings.Join(numbers, " ")})
	}
	for _, key := range slices.Sorted(maps.Keys(p.Config)) {
		rows = append(rows, row{"config " + key, p.Config[key]})
	}
	for _, name := range slices.Sorted(maps.Keys(p.Metrics)) {
		rows = append(rows, row{"metric " + name, p.Metrics[name]})
	}
	for _, warning := range p.Warnings {
		rows = append(rows, row{"warning", warning})
	}
	return show(s.cmd, p, rows...)
}

func listPools(s session) error {
	list, err := s.Pools(s.ctx)
	if err != nil {
		return err
	}
	rows := []row{{"NAME", "ID", "MODULE", "VERSION", "CONTAINERS", "INSTANCES", "PUBLIC", "STORED", "BACKLOG", "OLDEST", "DEAD LETTERS"}}
	for _, p := range list.Pools {
		rows = append(rows, row{p.Name, p.ID, p.Module, p.Version, p.Containers, p.Instances, p.Public, p.StoredBytes, p.Backlog.Messages, age(p.Backlog.Oldest), p.DeadLetters})
	}
	return show(s.cmd, list, rows...)
}
