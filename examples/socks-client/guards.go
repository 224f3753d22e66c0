package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/cretz/bine/tor"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

// runGuards is an ordinary bine program, but for one call before tor starts.
func runGuards(ctx context.Context, conf *tor.StartConf, dir, listen string, out *log.Logger) error {
	conf.DataDir = filepath.Join(dir, "tor-guards")
	conf.ExtraArgs = []string{"--__OwningControllerProcess", fmt.Sprint(os.Getpid())}
	guards, err := circuit.Preselect(ctx, conf.DataDir, selector.New(wf.Trim(wf.DefaultMaxGain)), circuit.Torrc(conf.TorrcFile))
	if err != nil {
		return err
	}
	// After this, tor would draw guards by classic weights, and say nothing.
	ctx, cancel := context.WithDeadlineCause(ctx, guards.Until, errors.New("the guards have run out: start again"))
	defer cancel()

	t, err := tor.Start(context.WithoutCancel(ctx), conf)
	if err != nil {
		return err
	}
	defer stopTor(t)
	if err := t.EnableNetwork(ctx, true); err != nil {
		return err
	}
	info, err := t.Control.GetInfo("net/listeners/socks")
	if err != nil {
		return err
	}
	torAddr, _, _ := strings.Cut(strings.TrimPrefix(info[0].Val, `"`), `"`)
	// Tor has one set of guards, so a connection that asks for wf gets these too.
	return serve(ctx, listen, torAddr, map[string]string{"default": "wf", "wf": "wf", "wf-trim": "wf"}, out)
}
