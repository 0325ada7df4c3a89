package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
)

// target is the node that a command is about.
type target struct {
	folder     string
	local      host.Info // of the folder, if its node is the target
	url, token string
	ca         string // a PEM file, or empty for the system's authorities
	// named says that the user chose the folder and gave no URL, so that no other node will do.
	named bool
}

func addTargetFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("url", "", "a node's address, or several with commas between (MESHHOST_URL); by default that of the data folder's node")
	cmd.Flags().String("token", "", "a token (MESHHOST_TOKEN); by default the data folder's")
	cmd.Flags().String("ca", "", "a PEM file with the authority of the node's certificate (MESHHOST_CA)")
	return addFolderFlags(cmd)
}

func addFolderFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("data", "", "the data folder of a node on this machine (MESHHOST_DATA)")
	cmd.Flags().String("config", "", "the node's YAML file, to take data and token from (MESHHOST_CONFIG)")
	return cmd
}

func findTarget(cmd *cobra.Command) (target, error) {
	settings := host.DefaultSettings()
	running := runningFolders(settings.Data)
	guess := append(running, settings.Data)[0]
	settings.Data = guess
	if err := loadSettings(cmd, &settings); err != nil {
		return target{}, err
	}
	t := target{folder: settings.Data, token: settings.Token}
	if cmd.Flag("url") != nil {
		t.url = cmp.Or(text(cmd, "url"), os.Getenv("MESHHOST_URL"))
		t.ca = cmp.Or(text(cmd, "ca"), os.Getenv("MESHHOST_CA"))
	}
	if t.folder != "" {
		chosen := t.folder != guess || cmd.Flag("data").Changed || os.Getenv("MESHHOST_DATA") != ""
		if t.named = chosen && t.url == ""; !chosen && t.url == "" && len(running) > 1 {
			return t, fmt.Errorf("several nodes run here (%s); choose one with --data", strings.Join(running, ", "))
		}
		info, err := host.Inspect(t.folder)
		if err != nil {
			return t, err
		}
		// The folder's token goes to the folder's node only.
		if info.Running && (t.url == "" || sameAddress(t.url, info.URL)) {
			t.local, t.url, t.token = info, info.URL, cmp.Or(t.token, info.Token)
		}
	}
	t.url = cmp.Or(t.url, "http://"+settings.Listen)
	return t, nil
}

func sameAddress(a, b string) bool {
	bare := strings.NewReplacer("http://", "", "https://", "", "localhost:", "127.0.0.1:", "/", "")
	return bare.Replace(a) == bare.Replace(b)
}

// runningFolders gives serve's default folder if a node runs on it, and otherwise
// those of the dev nodes that run here or up to two levels down.
func runningFolders(serveDefault string) (running []string) {
	for _, pattern := range []string{serveDefault, devData, "*/" + devData, "*/*/" + devData} {
		folders, _ := filepath.Glob(pattern) // the patterns are well formed
		for _, folder := range folders {
			if info, err := host.Inspect(folder); err == nil && info.Running {
				running = append(running, folder)
			}
		}
		if pattern == serveDefault && len(running) > 0 {
			break
		}
	}
	return running
}

// client gives one that fails at once: whoever types a command can retry it.
func (t target) client() (*client.Client, error) { return t.clientRetryingFor(-1) }

func (t target) clientRetryingFor(retryFor time.Duration) (*client.Client, error) {
	if t.named && !t.local.Running {
		return nil, fmt.Errorf("no node runs on the data folder %s", t.folder)
	}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	var err error
	if transport.TLSClientConfig, err = t.tlsConfig(); err != nil {
		return nil, err
	}
	return client.New(client.Options{
		URLs: strings.Split(t.url, ","), Token: t.token, RetryFor: retryFor,
		HTTPClient: &http.Client{Transport: transport},
	})
}

// tlsConfig gives nil for the system's authorities.
func (t target) tlsConfig() (*tls.Config, error) {
	if t.ca == "" {
		return nil, nil
	}
	pem, err := client.ReadFile(t.ca, 1<<20)
	if err == nil {
		pem, err = client.Text(pem)
	}
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	if err != nil || !config.RootCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("reading the authority in %s: %w", t.ca, cmp.Or(err, errors.New("it holds no PEM certificate")))
	}
	return config, nil
}

// session is a command that is connected to its node.
type session struct {
	*client.Client
	target target
	ctx    context.Context
	cmd    *cobra.Command
	args   []string
}

// remote makes a command that talks to a node.
func remote(use, short string, args cobra.PositionalArgs, run func(session) error) *cobra.Command {
	return addTargetFlags(&cobra.Command{Use: use, Short: short, Args: args, RunE: func(cmd *cobra.Command, args []string) error {
		t, err := findTarget(cmd)
		if err != nil {
			return err
		}
		c, err := t.client()
		if err != nil {
			return err
		}
		return run(session{Client: c, target: t, ctx: cmd.Context(), cmd: cmd, args: args})
	}})
}
