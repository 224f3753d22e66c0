package guardmodel

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

const (
	// GuardCount is just enough for a sample's cap to be 60.
	GuardCount = 300
	// churn is the share of the guards that is replaced each day: 14 % in a month.
	churn = 0.005
)

// A Network is one whose guards come and go. After them it lists a middle and an exit.
type Network struct {
	rand   *rand.Rand
	relays []docgen.Relay
	serial int
	today  time.Time
}

// NewNetwork returns a network as of a time.
func NewNetwork(seed uint64, at time.Time) *Network {
	n := &Network{rand: rand.New(rand.NewPCG(seed, 2)), today: at}
	for range GuardCount {
		n.relays = append(n.relays, n.newRelay(docgen.Guard, 1000+n.rand.IntN(20_000)))
	}
	n.relays = append(n.relays, n.newRelay(docgen.Middle, 500_000), n.newRelay(docgen.Exit, 1_000_000))
	return n
}

func (n *Network) newRelay(flags string, bandwidth int) docgen.Relay {
	n.serial++
	return docgen.Relay{Identity: docgen.ID(n.serial), Nickname: fmt.Sprint("relay", n.serial), Flags: flags, Bandwidth: bandwidth}
}

// At moves the network on to a time, and returns its documents.
func (n *Network) At(at time.Time) docgen.Network {
	for ; at.Sub(n.today) >= day; n.today = n.today.Add(day) {
		for i, r := range n.relays[:GuardCount] {
			if n.rand.Float64() < churn {
				n.relays[i] = n.newRelay(docgen.Guard, r.Bandwidth)
			}
		}
	}
	return docgen.Network{ValidAfter: at.Truncate(time.Hour), Params: "guard-n-primary-guards-to-use=2", Relays: n.relays}
}

// Guards returns those that are listed now.
func (n *Network) Guards() (guards []Relay) {
	for _, r := range n.relays[:GuardCount] {
		guards = append(guards, Relay{r.Identity, float64(r.Bandwidth)})
	}
	return guards
}

// StockTries counts the guards that a stock tor tries in a year of days on which it is
// attacked. It still gets each day's consensus.
func StockTries(seed uint64, attack func(*Tor)) int {
	t, n := New(seed), NewNetwork(seed, docgen.Epoch)
	for d := range 365 {
		t.Now = docgen.Epoch.AddDate(0, 0, d)
		n.At(t.Now)
		t.OnConsensus(n.Guards())
		attack(t)
	}
	return t.Tried()
}
