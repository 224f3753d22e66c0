package testnet_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"
)

func (w world) testDeployment(t *testing.T) {
	c := w.client(t)
	err := errors.Join(w.Publish(w.ctx, func(text []byte) ([]byte, error) {
		return bytes.Replace(text, []byte("w Bandwidth=12000\n"), []byte("w Bandwidth=12000\nwfbw Wgg=1 Wmg=9999\n"), 1), nil
	}), w.SetParams(w.ctx, map[string]int32{"UseWaterfilling": 1}), c.Sync(w.ctx))
	if err != nil {
		t.Fatal(err)
	}
	text, err := w.control(t, c.ControlAddr()).GetInfo(w.ctx, "dir/status-vote/current/consensus-microdesc")
	if err != nil || !strings.Contains(text, "\nwfbw ") || !strings.Contains(text, "UseWaterfilling=1") {
		t.Errorf("error %v, consensus:\n%s", err, text)
	}
}
