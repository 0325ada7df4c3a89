package host

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/document"
)

// TLS names the PEM files of the API port. Without them it is plain HTTP.
type TLS struct {
	Cert string `yaml:"cert" help:"a PEM file with the API port's certificate and its chain"`
	Key  string `yaml:"key" help:"a PEM file with its private key"`
}

func (t TLS) load() (*tls.Certificate, error) {
	chain, err := document.ReadText(t.Cert)
	key, keyErr := document.ReadText(t.Key)
	pair, pairErr := tls.X509KeyPair(chain, key)
	if err = cmp.Or(err, keyErr, pairErr); err != nil {
		return nil, fmt.Errorf("reading tls.cert and tls.key: %w", err)
	}
	return &pair, nil
}

// certificate follows its files, so that a renewal needs no restart.
type certificate struct {
	files  TLS
	logger *slog.Logger

	mu      sync.Mutex
	current *tls.Certificate
	read    time.Time
	failing bool
}

func newCertificate(files TLS, logger *slog.Logger) (*certificate, error) {
	first, err := files.load()
	return &certificate{files: files, logger: logger, current: first, read: time.Now()}, err
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.read) > time.Second {
		next, err := c.files.load()
		if err != nil && !c.failing {
			c.logger.Warn("the API port keeps its old certificate", "error", err)
		}
		c.current, c.read, c.failing = cmp.Or(next, c.current), time.Now(), err != nil
	}
	return c.current, nil
}
