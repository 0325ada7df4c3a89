package signature

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

const (
	publicLabel  = "PUBLIC KEY"
	privateLabel = "PRIVATE KEY"
)

// Key is a public key, written as the one line of base64 in its PEM file.
type Key string

func keyOf(key ed25519.PublicKey) Key { return Key(base64.StdEncoding.EncodeToString(publicDER(key))) }

func publicDER(key ed25519.PublicKey) []byte {
	der, _ := x509.MarshalPKIXPublicKey(key) // fails only for a type that it does not know
	return der
}

// Public gives the public half of a key.
func Public(key ed25519.PrivateKey) Key { return keyOf(key.Public().(ed25519.PublicKey)) }

// PEM gives the files of a key's halves, as openssl writes them.
func PEM(key ed25519.PrivateKey) (private, public []byte) {
	der, _ := x509.MarshalPKCS8PrivateKey(key) // fails only for a type that it does not know
	return pem.EncodeToMemory(&pem.Block{Type: privateLabel, Bytes: der}),
		pem.EncodeToMemory(&pem.Block{Type: publicLabel, Bytes: publicDER(key.Public().(ed25519.PublicKey))})
}

// ParsePublic reads a public key from PEM, or from a Key. Its errors never show the text.
func ParsePublic(text string) (Key, error) {
	key, err := parse[ed25519.PublicKey](text, publicLabel, x509.ParsePKIXPublicKey)
	if err != nil {
		return "", err
	}
	return keyOf(key), nil
}

// ParsePrivate is ParsePublic for a private key in PKCS #8.
func ParsePrivate(text string) (ed25519.PrivateKey, error) {
	return parse[ed25519.PrivateKey](text, privateLabel, x509.ParsePKCS8PrivateKey)
}

// armor finds blocks that encoding/pem would not: indented, or joined into one line.
var armor = regexp.MustCompile(`(?s)-----BEGIN ([A-Z ]{1,40})-----(.*?)-----END [A-Z ]+-----`)

func parse[K any](text, label string, fromDER func([]byte) (any, error)) (key K, err error) {
	switch blocks := armor.FindAllStringSubmatch(text, 2); {
	case len(blocks) > 1:
		return key, errors.New("it holds several PEM blocks; give each key by itself")
	case len(blocks) == 1 && blocks[0][1] != label:
		return key, fmt.Errorf("it is labelled %s, and this takes an unencrypted ed25519 %s", blocks[0][1], label)
	case len(blocks) == 1:
		text = blocks[0][2]
	}
	var parsed any
	der, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), ""))
	if err == nil {
		parsed, err = fromDER(der)
	}
	if err != nil {
		return key, fmt.Errorf("it is not a whole %s in PEM; `meshhost module keygen` makes one", strings.ToLower(label))
	}
	key, isEd25519 := parsed.(K)
	if !isEd25519 {
		return key, fmt.Errorf("it is a key of another algorithm (%T), not ed25519", parsed)
	}
	return key, nil
}
