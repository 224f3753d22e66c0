package sim

import (
	"math"
	"testing"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

func sample(clients int) int {
	if race.Enabled {
		return clients / 50
	}
	return clients
}

// agrees allows four standard errors. The runs are seeded, so it cannot flake.
func agrees(t *testing.T, what string, got, want float64, clients int) {
	t.Helper()
	t.Logf("%s: %.4f, closed form %.4f", what, got, want)
	if margin := 4 * math.Sqrt(want*(1-want)/float64(clients)); math.Abs(got-want) > margin {
		t.Errorf("%s: %.4f, want %.4f within %.4f", what, got, want, margin)
	}
}

// With one guard of fixed lifetime, each term of office is an independent trial.
func TestClosedFormForOneGuard(t *testing.T) {
	const p, q, streamsPerGuard = 0.2, 0.1, 10
	cfg := Config{
		Schemes: []Scheme{byBandwidth}, Clients: sample(40_000), Duration: 40 * day, User: simpleUser(day),
		Guards:    TorPSGuards{MinLifetime: streamsPerGuard * day, MaxLifetime: streamsPerGuard * day},
		Adversary: Adversary{Guards: []Relays{{2, 250}}, Exits: []Relays{{1, 100}}},
	}
	o := run(t, cfg, load(t, plain(20, 9))).Outcomes[0]
	perGuard := p * (1 - math.Pow(1-q, streamsPerGuard))
	for terms := range 4 {
		agrees(t, "compromised", o.CompromisedBy(time.Duration(terms+1)*10*day).Value, 1-math.Pow(1-perGuard, float64(terms+1)), o.Clients)
	}
	agrees(t, "on the first day", o.CompromisedBy(day).Value, p*q, o.Clients)
	agrees(t, "streams", o.StreamShare(), p*q, o.Clients)
	agrees(t, "hostile guard", o.HostileGuard.Value, 1-math.Pow(1-p, 4), o.Clients)
	if a := o.Adversary; a.GuardShare != p || a.ExitShare != q {
		t.Errorf("footprint %+v, want shares %v and %v", a, p, q)
	}
}

// Tor keeps a guard for 48 to 60 days from its first use, so 130 days take
// exactly three for each that is in use. They are drawn without replacement.
func TestClosedFormForTodaysGuards(t *testing.T) {
	const guards, hostile = 1000, 50
	for _, params := range []string{"", "guard-n-primary-guards-to-use=2"} {
		network, atOnce := plain(guards-hostile, 1), 1
		if network.Params = params; params != "" {
			atOnce = 2
		}
		cfg := Config{
			Schemes: []Scheme{byBandwidth}, Clients: sample(6000), Duration: 130 * day, User: simpleUser(8 * time.Hour),
			Adversary: Adversary{Guards: []Relays{{hostile, 100}}, TopExits: 1},
		}
		o := run(t, cfg, load(t, network)).Outcomes[0]
		for within, terms := range map[time.Duration]int{45 * day: 1, 130 * day: 3} {
			safe := 1.0
			for i := range terms * atOnce {
				safe *= 1 - hostile/float64(guards-i)
			}
			agrees(t, "compromised", o.CompromisedBy(within).Value, 1-safe, o.Clients)
		}
		if want := float64(2 * atOnce); math.Abs(o.GuardRotations-want) > 0.1 || math.Abs(o.GuardsUsed-o.GuardRotations-float64(atOnce)) > 1e-9 {
			t.Errorf("%d at once: %.3f guards and %.3f rotations, want %v rotations", atOnce, o.GuardsUsed, o.GuardRotations, want)
		}
	}
}

// paperOdds is the chance of compromise in 150 days with three guards of 60 to
// 90 days. Each of the three places holds two or three guards in turn. One is
// hostile with probability p, and then meets a hostile exit at rate a day.
func paperOdds(p, rate float64) float64 {
	const steps = 120
	safe := func(days float64) float64 { return 1 - p*(1-math.Exp(-rate*days)) }
	var mean float64
	for i := range steps {
		for j := range steps {
			first, second := 60+30*(float64(i)+0.5)/steps, 60+30*(float64(j)+0.5)/steps
			second = min(second, 150-first)
			mean += safe(first) * safe(second) * safe(150-first-second) / (steps * steps)
		}
	}
	return 1 - mean*mean*mean
}

func TestClosedFormForThePapersAdversary(t *testing.T) {
	dir, err := cp.Load(tordata.Path(t, "2015-10-10-02"))
	if err != nil {
		t.Fatal(err)
	}
	const perDay = 3 // far fewer streams than the paper's, which the closed form allows for
	cfg := Config{
		Schemes: []Scheme{classic, waterfilling}, Clients: sample(8000), Duration: 150 * day,
		User: simpleUser(day / perDay), Guards: TorPSGuards{Count: 3},
		Adversary: Adversary{Guards: []Relays{{1, 480_310}}, Exits: []Relays{{1, 282_607}}},
	}
	for i, o := range run(t, cfg, dir).Outcomes {
		a := o.Adversary
		if got, want := paperOdds(a.GuardShare, 144*a.ExitShare/3), []float64{0.14, 0.009}[i]; math.Abs(got/want-1) > 0.05 {
			t.Errorf("%s: with a stream every 10 minutes the closed form gives %.4f, want about %v", o.Name, got, want)
		}
		agrees(t, o.Name, o.Compromised().Value, paperOdds(a.GuardShare, perDay*a.ExitShare/3), o.Clients)
	}
}

func TestWilson(t *testing.T) {
	for _, tc := range []struct {
		hits, trials int
		low, high    float64
	}{{81, 263, 0.2553, 0.3662}, {15, 148, 0.0624, 0.1605}, {0, 20, 0, 0.1611}, {1, 29, 0.0061, 0.1718}} {
		if s := wilson(tc.hits, tc.trials); math.Abs(s.Low-tc.low) > 1e-4 || math.Abs(s.High-tc.high) > 1e-4 {
			t.Errorf("%d of %d: %+v, want %v to %v", tc.hits, tc.trials, s, tc.low, tc.high)
		}
	}
}
