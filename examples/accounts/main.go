// Accounts moves money between accounts that live in different containers. A transfer
// debits one account and sends the credit in the same transaction, and the credit takes
// effect exactly once, so no crash makes or loses money.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"

	meshhost "github.com/meshhost/meshhost/sdk/go"
	"github.com/meshhost/meshhost/sdk/go/typed"
)

// The call's key is the account.
type order struct {
	To     string `json:"to"`
	Amount int64  `json:"amount"`
}

func init() {
	typed.Handle("balance", func(c *meshhost.Context, _ struct{}) (int64, error) { return change(c, 0) })
	typed.Handle("deposit", func(c *meshhost.Context, o order) (int64, error) {
		if o.Amount <= 0 {
			return 0, errors.New("the amount must be above 0")
		}
		return change(c, o.Amount)
	})
	typed.Handle("transfer", transfer)
	meshhost.OnMessage(func(c *meshhost.Context, m meshhost.Message) ([]byte, error) {
		var amount int64
		if err := json.Unmarshal(m.Body, &amount); err != nil {
			return nil, err
		}
		_, err := change(c, amount)
		return nil, err
	})
}

func transfer(c *meshhost.Context, o order) (int64, error) {
	if o.Amount <= 0 || o.To == "" {
		return 0, errors.New(`name an account and an amount above 0, as in {"to": "bob", "amount": 5}`)
	}
	left, err := change(c, -o.Amount)
	if err != nil {
		return 0, err
	}
	return left, c.Send(meshhost.Outgoing{Key: o.To, Topic: "credit", Body: fmt.Append(nil, o.Amount)})
}

func change(c *meshhost.Context, amount int64) (int64, error) {
	balance, _, err := typed.Get[int64](c, c.Key())
	switch {
	case err != nil || amount == 0:
		return balance, err
	case amount > math.MaxInt64-balance:
		return 0, errors.New("the balance would overflow")
	case balance+amount < 0:
		return 0, fmt.Errorf("the balance is only %d", balance)
	}
	return balance + amount, typed.Put(c, c.Key(), balance+amount)
}

func main() {}
