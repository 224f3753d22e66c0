package circuit

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// No other test's selector heeds what this one publishes.
func TestNewConsensusFlipsWaterfilling(t *testing.T) {
	r := newRig(t)
	sel := selector.New(wf.Auto())
	m := r.attachAt(r.tor.ControlAddr(), sel)
	open := r.open(m, r.echo)
	inForce := func(name string) {
		r.eventually(name+" is in force", func() bool {
			time.Sleep(250 * time.Millisecond)
			r.must(ping(open))
			r.must(r.try(m, r.echo))
			m.mu.Lock()
			defer m.mu.Unlock()
			return m.main.weights == name
		})
	}
	inForce("abwrs")
	before := r.circuit(m, r.echo)
	r.must(shared.network.Publish(r.ctx, func(consensus []byte) ([]byte, error) {
		annotated, _, err := wf.Annotate(consensus, nil, wf.Scheme())
		return annotated, err
	}))
	inForce("published")
	if r.circuit(m, r.echo) == before {
		t.Error("a circuit of the old weights still takes streams")
	}
	r.must(shared.network.Publish(r.ctx, nil))
	inForce("abwrs")
}

// withhold keeps back the descriptors of some of the model's relays, and lets the others come.
func (r *modelRig) withhold(late func(i int) bool) {
	r.change(func(tor *model) {
		for i := range modelRelays {
			tor.withheld[modelRelay(i)] = late(i)
		}
	})
}

func TestLateMicrodescriptors(t *testing.T) {
	onModel(t, modelConfig{}, func(r *modelRig) {
		const lateExit = modelRelays - 1
		r.withhold(func(int) bool { return true })
		m := r.attachWith(abwrs.New())
		dialed := r.dialing(r.app("browser"))
		time.Sleep(10 * time.Second)
		if s := m.Status(r.Context()); !strings.Contains(s.Waiting, errNoDescriptors.Error()) || len(r.sent()) > 0 {
			r.Errorf("with no descriptors: %+v", s)
		}

		r.withhold(func(i int) bool { return i == lateExit })
		dialed()
		used := func() bool {
			for range 100 {
				if r.freshPath(m).Exit.Identity == modelRelay(lateExit) {
					return true
				}
			}
			return false
		}
		if used() {
			r.Fatal("a relay was used without its descriptor")
		}
		r.withhold(func(int) bool { return false })
		time.Sleep(busyPoll)
		if !used() {
			r.Error("the late relay is not used")
		}
	})
}

// A tenth of the guards' descriptors are late: enough for paths, but not to know the families.
func TestGuardsWaitForFamilies(t *testing.T) {
	onModel(t, modelConfig{}, func(r *modelRig) {
		r.withhold(func(i int) bool { return i < modelGuards/10 })
		m := r.attachWith(selector.New(wf.Spread()))
		ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
		defer cancel()
		if _, err := m.DialContext(ctx, "tcp", site); !errors.Is(err, selector.ErrFewDescriptors) || !strings.Contains(err.Error(), "needs families") {
			r.Errorf("got %v", err)
		}
		dialed := r.dialing(r.app("browser"))
		if guards := m.main.lasting().Status(); len(guards) > 0 {
			r.Errorf("guards were drawn: %+v", guards)
		}
		r.withhold(func(int) bool { return false })
		dialed()
		if got := m.Status(r.Context()); got.Weights.Name != "wf-spread" {
			r.Errorf("got %+v", got)
		}
	})
}

func TestTrimDoesNotWaitForFamilies(t *testing.T) {
	onModel(t, modelConfig{}, func(r *modelRig) {
		r.withhold(func(i int) bool { return i < modelGuards/10 })
		m := r.attachWith(selector.New(wf.Trim(wf.DefaultMaxGain)))
		r.must(r.try(m, site))
		if want := fmt.Sprintf("known for %d of %d guards", modelGuards-modelGuards/10, modelGuards); !strings.Contains(m.Status(r.Context()).Weights.Reason, want) ||
			!strings.Contains(r.log.String(), "protect less") {
			r.Errorf("want %q and a warning in:\n%s", want, r.log.String())
		}
	})
}

func TestServerDescriptors(t *testing.T) {
	r := newRig(t, "UseMicrodescriptors 0")
	if exit := r.path(r.attach(), r.echo).Exit; exit.Descriptor.Router == nil {
		t.Error("the exit has no server descriptor")
	}
}

func TestSchemeFails(t *testing.T) {
	onModel(t, modelConfig{}, func(r *modelRig) {
		broken := errors.New("broken")
		m := r.attachWith(selector.New(selector.SchemeFunc(func(*selector.Network) (selector.Weights, error) {
			return selector.Weights{}, broken
		})))
		if err := r.try(m, site); !errors.Is(err, broken) || r.try(r.app("browser"), site) == nil {
			r.Errorf("got %v", err)
		}
	})
}

// confirmed returns the guards that have carried a circuit.
func confirmed(m *Manager) map[string]bool {
	names := map[string]bool{}
	for _, g := range m.main.lasting().Status() {
		if !g.ConfirmedOn.IsZero() {
			names[g.Nickname] = true
		}
	}
	return names
}
