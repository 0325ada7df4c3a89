// Package oci keeps modules in OCI registries, in the CNCF's Wasm OCI artifact layout.
package oci

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"oras.land/oras-go/v2/errdef"
	"oras.land/oras-go/v2/registry/remote"
	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/credentials"
	"oras.land/oras-go/v2/registry/remote/errcode"
	"oras.land/oras-go/v2/registry/remote/retry"
)

// Scheme starts a reference.
const Scheme = "oci://"

// transferTimeout ends a push or pull that a registry has stalled. It lets the largest module through at 1 Mbit/s.
const transferTimeout = 10 * time.Minute

// Artifact is a tag or a digest in a repository.
type Artifact struct {
	// PlainHTTP turns TLS off. It starts as true for a registry on loopback.
	PlainHTTP bool
	repo      *remote.Repository
}

// Parse reads a reference, such as oci://registry.example/team/counter:v1.
func Parse(reference string) (Artifact, error) {
	rest, hasScheme := strings.CutPrefix(reference, Scheme)
	repo, err := remote.NewRepository(rest)
	switch {
	case !hasScheme:
		err = errors.New("it does not start with " + Scheme)
	case err == nil && repo.Reference.Reference == "":
		err = errors.New("it has no tag or digest")
	}
	if err != nil {
		return Artifact{}, fmt.Errorf("%.200q is not %sREGISTRY/REPOSITORY:TAG or @DIGEST: %w", reference, Scheme, err)
	}
	host := (&url.URL{Host: repo.Reference.Registry}).Hostname()
	return Artifact{PlainHTTP: host == "localhost" || net.ParseIP(host).IsLoopback(), repo: repo}, nil
}

// Name gives the last part of the repository's name.
func (a Artifact) Name() string { return path.Base(a.repo.Reference.Repository) }

// transfer runs work with Docker's credentials, and says what to do about its failure.
func (a Artifact) transfer(ctx context.Context, doing string, work func(context.Context) error) error {
	store, err := credentials.NewStoreFromDocker(credentials.StoreOptions{})
	if err != nil {
		return fmt.Errorf("reading Docker's credentials: %w", err)
	}
	client := &auth.Client{Client: retry.DefaultClient, Cache: auth.NewCache(), Credential: credentials.Credential(store)}
	client.SetUserAgent("meshhost")
	a.repo.Client, a.repo.PlainHTTP = client, a.PlainHTTP
	ctx, cancel := context.WithTimeout(ctx, transferTimeout)
	defer cancel()
	if err = work(ctx); err == nil {
		return nil
	}
	registry := a.repo.Reference.Registry
	response, answered := errors.AsType[*errcode.ErrorResponse](err)
	switch {
	case errors.Is(err, auth.ErrBasicCredentialNotFound), answered && (response.StatusCode == http.StatusUnauthorized || response.StatusCode == http.StatusForbidden):
		cause := "refuses the credentials in"
		if found, _ := client.Credential(ctx, a.repo.Reference.Host()); found == auth.EmptyCredential { // a failure would have ended work sooner
			cause = "needs credentials, and there are none for it in"
		}
		err = fmt.Errorf("the registry %s %s; run `docker login %s`, or set DOCKER_CONFIG (%w)", cause, store.ConfigPath(), registry, err)
	case errors.Is(err, http.ErrSchemeMismatch):
		err = fmt.Errorf("%s has no TLS; pass --plain-http to use it without", registry)
	case errors.Is(err, errdef.ErrNotFound):
		err = fmt.Errorf("the registry does not have it (%w)", err)
	case a.PlainHTTP && answered && response.StatusCode == http.StatusBadRequest:
		err = fmt.Errorf("%w; if the registry has TLS, pass --plain-http=false", err)
	}
	return fmt.Errorf("%s %s%s: %w", doing, Scheme, a.repo.Reference, err)
}
