package circuit

import (
	"errors"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/selector/abwrs"
)

// filter makes the model refuse some commands, as the filter of Whonix and Tails does.
func (r *modelRig) filter(prefix string) {
	r.change(func(tor *model) {
		tor.intercept = func(command string) string {
			if strings.HasPrefix(command, prefix) {
				return "510 Command filtered"
			}
			return ""
		}
	})
}

func TestFilteredControlPort(t *testing.T) {
	config := modelConfig{torrc: map[string]string{optLeaveStreams: "0"}}
	quotes := func(err error, name string) bool {
		return err != nil && strings.Contains(err.Error(), "510 Command filtered to "+name)
	}
	for _, name := range []string{"EXTENDCIRCUIT", "ATTACHSTREAM", "CLOSESTREAM", "SETCONF", "SETEVENTS", "GETINFO md/id/", "GETINFO dir/", "GETINFO consensus/", "GETINFO circuit-status"} {
		onModel(t, config, func(r *modelRig) {
			r.filter(name)
			if _, err := r.join(abwrs.New()); !quotes(err, name) || r.holdsStreams() {
				r.Errorf("joining without %s: %v, and tor holds streams: %t", name, err, r.holdsStreams())
			}
		})
	}
	// A rule may go by the arguments, and so let the trial pass.
	for _, name := range []string{"EXTENDCIRCUIT", "ATTACHSTREAM"} {
		onModel(t, config, func(r *modelRig) {
			m := r.attach()
			r.filter(name)
			for r.try(m, site) == nil { // until the spare circuits are used up
				m.NewIdentity()
			}
			<-m.Done()
			if !quotes(m.Err(), name) || !r.holdsStreams() {
				r.Errorf("without %s: stopped with %v, and tor holds streams: %t", name, m.Err(), r.holdsStreams())
			}
		})
	}
}

func TestManualListsTheCommands(t *testing.T) {
	r := newRig(t)
	manual, err := os.ReadFile("../docs/proxy.md")
	r.must(err)
	listed := func(word string) bool {
		return strings.Contains(string(manual), "`"+regexp.MustCompile(`[0-9A-F]{40}$`).ReplaceAllString(word, "*")+"`")
	}
	w := r.controlWire()
	w.rewrite(func(command string) string {
		words := strings.Fields(command)
		if words[0] != "GETINFO" && words[0] != "SETEVENTS" && words[0] != "SIGNAL" {
			words = words[:1]
		}
		for _, word := range words {
			if !listed(word) {
				t.Errorf("the manual lacks %s", word)
			}
		}
		return command
	}, nil)
	m := r.attachAt(w.addr, abwrs.New())
	r.must(r.try(m, r.echo))
	m.Status(r.ctx)
	r.must(errors.Join(m.NewNym(r.ctx), m.Reload(r.ctx), m.Close()))
}
