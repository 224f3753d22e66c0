package circuit

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torversion"
)

// This is the behaviour of a real tor that an uplink answers. The other tests here run on the model.
func TestTorsEmbargo(t *testing.T) {
	h := newMachine(t, optNoPrediction+" 1")
	h.fill(cache{})
	h.boot()
	h.awaitInfo("status/enough-dir-info", "1")
	starts := func(name string) bool {
		_, err := h.spy.Do(h.ctx, fmt.Sprint("EXTENDCIRCUIT 0 $", node(name).Identity))
		if err != nil && !control.Refused(err, control.CodeInternal) {
			t.Fatal(err)
		}
		return err == nil
	}
	h.spy.set("HTTPSProxy", "127.0.0.1:1")
	for range 3 {
		if !starts("e4") {
			t.Error("a refused connection brought an embargo")
		}
		h.eventually("the connection has failed", func() bool { return !strings.Contains(h.info("orconn-status"), node("e4").Identity.String()) })
	}
	restore := h.loseRoute()
	if starts("m1") {
		t.Error("tor started a circuit without a route")
	}
	restore()
	version, err := torversion.Parse(h.info("version"))
	h.must(err)
	if embargoOf(version) != oldEmbargo {
		if !starts("m1") {
			t.Errorf("tor %v has an embargo", version)
		}
		return
	}
	h.jump(30 * time.Second)
	if starts("m1") || !starts("e6") {
		t.Error("the embargo is not on the relay that was tried, and on that alone")
	}
	h.jump(oldEmbargo - 30*time.Second)
	if !starts("m1") {
		t.Error("the embargo outlasted its minute")
	}
}

var oneGuard = map[string]string{"NumPrimaryGuards": "1"}

// A stream that began without a route goes by the same guard, as soon as tor allows.
func TestLostRouteCostsNoGuard(t *testing.T) {
	onBothModels(t, modelConfig{torrc: oneGuard}, func(r *modelRig) {
		m := r.attach()
		first, before := r.path(m).Guard, guardsOf(m)
		r.setLink(linkNoRoute)
		dialed := r.dialing(m)
		time.Sleep(10 * time.Second)
		r.setLink(linkUp)
		back := time.Now()
		if guard := dialed().(*Conn).Path().Guard; guard.Identity != first.Identity || guardsOf(m) != before {
			r.Errorf("the guard was %v and is %v; the guards are%s", first, guard, guardsOf(m))
		}
		if waited := time.Since(back); (waited > 5*time.Second) != (r.tor.version == olderTor) {
			r.Errorf("the stream waited for %v more", waited)
		}
	})
}

// Tor tries every guard by itself if a directory fetch is due.
func TestEmbargoOnEveryGuardCostsNoGuard(t *testing.T) {
	onModel(t, modelConfig{version: olderTor, torrc: oneGuard}, func(r *modelRig) {
		m := r.attach()
		first, before := r.path(m).Guard, guardsOf(m)
		r.change(func(tor *model) {
			tor.setLink(linkNoRoute)
			for i := range modelGuards {
				tor.connectionTo(modelRelay(i))
			}
		})
		dialed := r.dialing(m)
		time.Sleep(10 * time.Second)
		r.setLink(linkUp)
		if guard := dialed().(*Conn).Path().Guard; guard.Identity != first.Identity || guardsOf(m) != before {
			r.Errorf("the guard was %v and is %v; the guards are%s", first, guard, guardsOf(m))
		}
	})
}

func TestLostRouteCostsNoMinute(t *testing.T) {
	onModel(t, modelConfig{version: olderTor}, func(r *modelRig) {
		m := r.attach()
		first, guards := r.path(m).Guard, primaries(m)
		r.setLink(linkNoRoute)
		dialed := r.dialing(m)
		time.Sleep(10 * time.Second)
		r.setLink(linkUp)
		back := time.Now()
		// The first guard is under embargo for a minute, and then preferred again.
		guard := dialed().(*Conn).Path().Guard
		if guard.Identity == first.Identity || !slices.Contains(guards, guard.Nickname) || time.Since(back) > 6*time.Second {
			r.Errorf("after %v the stream went by %v, and before by %v; the primary guards are %v", time.Since(back), guard, first, guards)
		}
		time.Sleep(oldEmbargo)
		for range spareCircuits {
			r.freshPath(m)
		}
		if guard := r.freshPath(m).Guard; guard.Identity != first.Identity || !slices.Equal(guards, primaries(m)) {
			r.Errorf("the guard is %v, not %v; the primary guards went from %v to %v", guard, first, guards, primaries(m))
		}
	})
}

func TestStreamOutlastsAnOutage(t *testing.T) {
	for name, state := range map[string]linkState{"refusing": linkRefusing, "silent": linkSilent} {
		t.Run(name, func(t *testing.T) {
			onBothModels(t, modelConfig{torrc: oneGuard}, func(r *modelRig) {
				m := r.attach()
				first := r.path(m).Guard
				r.setLink(state)
				dialed := r.dialing(m)
				time.Sleep(100 * time.Second)
				r.setLink(linkUp)
				if guard := dialed().(*Conn).Path().Guard; guard.Identity != first.Identity || len(confirmed(m)) != 1 {
					r.Errorf("the guard was %v and is %v; %v have been used", first, guard, confirmed(m))
				}
			})
		})
	}
}

func TestDeadNetworkCostsNoGuards(t *testing.T) {
	onBothModels(t, modelConfig{}, func(r *modelRig) {
		m := r.attach()
		first, guards := r.path(m).Guard, primaries(m)
		r.setLink(linkRefusing)
		for range 2 {
			if err := r.try(m, site); !errors.Is(err, ErrNoCircuit) {
				r.Errorf("with no network: %v", err)
			}
		}
		r.setLink(linkUp)
		if guard := r.path(m).Guard; guard.Identity != first.Identity || !slices.Equal(guards, primaries(m)) || len(confirmed(m)) != 1 {
			r.Errorf("the guard was %v and is %v; the guards are%s", first, guard, guardsOf(m))
		}
	})
}

func TestLostRouteIsNamed(t *testing.T) {
	onBothModels(t, modelConfig{}, func(r *modelRig) {
		m := r.attach()
		r.setLink(linkNoRoute)
		if err := r.try(m, site); !errors.Is(err, ErrTimeout) || !errors.Is(err, ErrNoCircuit) || !strings.Contains(err.Error(), "no route") {
			r.Errorf("got %v", err)
		}
	})
}
