// Package sample has a test for each way in which one can end.
package sample

import (
	"testing"
	"time"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestPasses(t *testing.T) { t.Log("chatter") }

func TestFails(t *testing.T) { t.Error("it broke") }

func TestSkips(t *testing.T) {
	t.Run("inner", func(t *testing.T) { testkit.Missing(t, "needs a %s", "unicorn") })
}

func TestHangs(*testing.T) { time.Sleep(time.Minute) }
