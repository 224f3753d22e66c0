package sim

import (
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

func TestCohortsChangeNothing(t *testing.T) {
	dir := load(t, docgen.Random(1, 60))
	for name, guards := range guardModels {
		var want *Result
		var wantClients []Client
		for _, cohort := range []int{0, 1, 7, 50} {
			var clients []Client
			got := run(t, Config{
				Schemes: []Scheme{classic, waterfilling}, Clients: 20, Cohort: cohort, Duration: 3 * day, Guards: guards, Adversary: Adversary{Top: 6},
				OnClient: func(c Client) error { clients = append(clients, c); return nil },
			}, dir, later(dir, day, docgen.ID(9)))
			if want == nil {
				want, wantClients = got, clients
			} else if !reflect.DeepEqual(got, want) || !slices.Equal(clients, wantClients) {
				t.Errorf("%s, cohorts of %d: got %+v, want %+v", name, cohort, got, want)
			}
		}
		var times []time.Duration
		for _, c := range wantClients {
			if c.Scheme == 0 && c.CompromisedStreams > 0 {
				times = append(times, c.FirstCompromise)
			}
		}
		if slices.Sort(times); len(times) == 0 || !slices.Equal(times, want.Outcomes[0].FirstCompromise) {
			t.Errorf("%s: the clients give %v, and the outcome %v", name, times, want.Outcomes[0].FirstCompromise)
		}
	}
}

func TestCohortsNeedTheSameConsensuses(t *testing.T) {
	dir := load(t, plain(3, 3))
	_, err := Run(t.Context(), Config{Schemes: []Scheme{classic}, Clients: 2, Cohort: 1}, func(yield func(*cp.Directory, error) bool) {
		dir = later(dir, time.Hour)
		yield(dir, nil)
	})
	if err == nil || !strings.Contains(err.Error(), "changed") {
		t.Errorf("got %v", err)
	}
}

// One guard of four lacks V2Dir, and one is not Fast.
func TestTorPSDrawsFromItsOwnGuards(t *testing.T) {
	network := plain(4, 3)
	network.Relays[0].Flags, network.Relays[1].Flags = "Fast Guard Running Stable Valid", "Guard Running Stable V2Dir Valid"
	cfg := Config{Schemes: []Scheme{byBandwidth}, Clients: 3000, Guards: TorPSGuards{}, Adversary: Adversary{Fingerprints: []cp.Fingerprint{docgen.ID(0)}}}
	// The slow one is drawn too, but then serves no circuit.
	if o := run(t, cfg, load(t, network)).Outcomes[0]; o.Adversary.GuardShare != 0.25 || math.Abs(o.HostileGuard.Value-1.0/3) > 0.03 {
		t.Errorf("a share of %v, and %v of the clients", o.Adversary.GuardShare, o.HostileGuard.Value)
	}
}

// The shares are those that TorPS's own code gives.
func TestGuardShareEqualsTorPS(t *testing.T) {
	for folder, want := range map[string]float64{"2017-04-15-00": 0.0168, "2012-10-20-16": 0.0716} {
		dir, err := cp.Load(tordata.Path(t, folder))
		if err != nil {
			t.Fatal(err)
		}
		adversary := Adversary{Guards: []Relays{{1, 480_310}}, Exits: []Relays{{1, 282_607}}}
		got := run(t, Config{Schemes: []Scheme{classic}, Clients: 1, Guards: TorPSGuards{}, Adversary: adversary}, dir).Outcomes[0].Adversary.GuardShare
		if math.Abs(got-want) > 0.00005 {
			t.Errorf("%s: got %v, want %v", folder, got, want)
		}
	}
}
