package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/internal/oci"
)

func pushCommand() *cobra.Command {
	return addRegistryFlag(&cobra.Command{
		Use: "push FILE|DIR oci://REGISTRY/REPO:TAG", Short: "Store a module in an OCI registry", Args: cobra.ExactArgs(2), RunE: push,
	})
}

func addRegistryFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("plain-http", false, "reach the OCI registry without TLS; by default only one on loopback is")
	return cmd
}

func isArtifact(source string) bool { return strings.HasPrefix(source, oci.Scheme) }

func parseArtifact(cmd *cobra.Command, reference string) (oci.Artifact, error) {
	artifact, err := oci.Parse(reference)
	if cmd.Flag("plain-http").Changed {
		artifact.PlainHTTP = text(cmd, "plain-http") == "true"
	}
	return artifact, err
}

// readSource is readModule that also pulls, for a command with addRegistryFlag.
func readSource(cmd *cobra.Command, source string) ([]byte, error) {
	if !isArtifact(source) {
		return readModule(cmd.Context(), source)
	}
	artifact, err := parseArtifact(cmd, source)
	if err != nil {
		return nil, err
	}
	return artifact.Pull(cmd.Context())
}

func push(cmd *cobra.Command, args []string) error {
	artifact, err := parseArtifact(cmd, args[1])
	if err != nil {
		return err
	}
	wasm, err := readModule(cmd.Context(), args[0])
	if err != nil {
		return err
	}
	pinned, err := artifact.Push(cmd.Context(), wasm)
	if err != nil {
		return err
	}
	return show(cmd, map[string]string{"reference": pinned}, row{pinned})
}
