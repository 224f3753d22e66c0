package circuit

import (
	"errors"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/selector/abwrs"
)

// filter makes the wire refuse commands as the filter of Whonix and Tails does.
func (w *wire) filter(refuses func(command string) bool) {
	w.rewrite(func(line string) string {
		if refuses(strings.TrimSpace(line)) {
			return "UNKNOWN\r\n"
		}
		return line
	}, func(line string) string {
		if strings.HasPrefix(line, "510 ") {
			return "510 Command filtered\r\n"
		}
		return line
	})
}

func TestFilteredControlPort(t *testing.T) {
	r := newRig(t)
	w := r.controlWire()
	quotes := func(err error, name string) bool {
		return err != nil && strings.Contains(err.Error(), "510 Command filtered to "+name)
	}
	for _, name := range []string{"EXTENDCIRCUIT", "ATTACHSTREAM", "CLOSESTREAM", "SETCONF", "SETEVENTS", "GETINFO md/id/", "GETINFO dir/", "GETINFO consensus/", "GETINFO circuit-status"} {
		w.filter(func(command string) bool { return strings.HasPrefix(command, name) })
		if _, err := Attach(r.ctx, w.addr, abwrs.New(), r.options()...); !quotes(err, name) || r.spy.option(optLeaveStreams) != "0" {
			t.Errorf("joining without %s: %v, and tor holds streams: %s", name, err, r.spy.option(optLeaveStreams))
		}
	}
	// A rule may go by the arguments, and so let the trial pass.
	for _, name := range []string{"EXTENDCIRCUIT", "ATTACHSTREAM"} {
		w.rewrite(nil, nil)
		m := r.attachAt(w.addr, abwrs.New())
		r.settle(m)
		w.filter(func(command string) bool { return strings.HasPrefix(command, name) })
		var err error
		for err == nil { // until the spare circuits are used up
			m.NewIdentity()
			err = r.try(m, r.echo)
		}
		<-m.Done()
		if !quotes(m.Err(), name) || r.spy.option(optLeaveStreams) != "1" {
			t.Errorf("without %s: stopped with %v, and tor holds streams: %s", name, m.Err(), r.spy.option(optLeaveStreams))
		}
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
	w.filter(func(command string) bool {
		words := strings.Fields(command)
		if words[0] != "GETINFO" && words[0] != "SETEVENTS" && words[0] != "SIGNAL" {
			words = words[:1]
		}
		for _, word := range words {
			if !listed(word) {
				t.Errorf("the manual lacks %s", word)
			}
		}
		return false
	})
	m := r.attachAt(w.addr, abwrs.New())
	r.must(r.try(m, r.echo))
	m.Status(r.ctx)
	r.must(errors.Join(m.NewNym(r.ctx), m.Reload(r.ctx), m.Close()))
}
