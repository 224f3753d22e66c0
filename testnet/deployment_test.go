package testnet_test

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
	"github.com/waterfill/waterfill/testnet"
)

// testDeployment is the paper's plan for deployment, on stock tor: authorities
// publish the weights, and later turn them on; a running client follows.
func (w world) testDeployment(t *testing.T) {
	client := w.client(t)
	auto := selector.New(wf.Auto())
	m, err := circuit.Attach(w.ctx, client.ControlAddr(), auto, circuit.Guards(selector.NewClient))
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	if err := m.Ready(w.ctx); err != nil {
		t.Fatal(err)
	}

	// The guards weigh 12000, 2000 and 1500, and the middles 500, so the guard
	// position gets 8000. Classic weights take it in proportion; the level is 4500.
	t.Run("off", func(t *testing.T) {
		w.checkWeights(t, client, auto.Table(), "abwrs", 12000.0/15500)
		w.checkTraffic(t, client, m)
	})

	if err := w.Publish(w.ctx, func([]byte) ([]byte, error) { return nil, io.ErrNoProgress }); !errors.Is(err, io.ErrNoProgress) {
		t.Errorf("publishing by an edit that fails: %v", err)
	}
	mark := func(text []byte) ([]byte, error) {
		return bytes.Replace(text, []byte("\nknown-flags "), []byte("\nedited-by test\nknown-flags "), 1), nil
	}
	if err := errors.Join(w.Publish(w.ctx, mark), w.SetParams(w.ctx, map[string]int32{"UseWaterfilling": 1}), client.Sync(w.ctx)); err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(w.heldConsensus(t, client), "\nedited-by test\n") {
		t.Error("the client's consensus lacks the edit")
	}
	w.eventually(t, func() error {
		if weights := auto.Table().Weights(); weights.Name != "published" {
			return errors.New(weights.Reason)
		}
		return nil
	})
	t.Run("on", func(t *testing.T) {
		w.checkWeights(t, client, auto.Table(), "published", 4500.0/8000)
		w.checkTraffic(t, client, m)
	})
}

// heldConsensus returns the consensus whose signatures the client's tor has accepted.
func (w world) heldConsensus(t *testing.T, client *testnet.Client) string {
	text, err := w.control(t, client.ControlAddr()).GetInfo(w.ctx, "dir/status-vote/current/consensus-microdesc")
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func (w world) checkWeights(t *testing.T, client *testnet.Client, table *selector.Table, name string, bigShare float64) {
	if got := strings.Count(w.heldConsensus(t, client), "\nwfbw Wgg="); got != 3 {
		t.Errorf("tor's consensus has wfbw lines for %d guards, want 3", got)
	}
	if weights := table.Weights(); weights.Name != name || weights.Local {
		t.Errorf("in force: %s (%s; local: %t), want %s", weights.Name, weights.Reason, weights.Local, name)
	}
	const draws = 100_000 // the tolerance below is over 12 standard deviations
	big, src := 0, rand.NewPCG(1, 2)
	for range draws {
		if table.DrawGuard(src, nil).Nickname == "big" {
			big++
		}
	}
	if got := float64(big) / draws; math.Abs(got-bigShare) > 0.02 {
		t.Errorf("the big guard has a share of %.3f, want %.3f", got, bigShare)
	}
}

// checkTraffic downloads a page, and asks tor which relays carry the stream.
func (w world) checkTraffic(t *testing.T, client *testnet.Client, m *circuit.Manager) {
	witness := w.control(t, client.ControlAddr())
	w.eventually(t, func() error {
		m.NewIdentity()
		conn, err := m.DialContext(w.ctx, "tcp", w.site.Addr().String())
		if err != nil {
			return err
		}
		defer conn.Close()
		circuits, err := witness.Circuits(w.ctx)
		if err != nil {
			return err
		}
		streams, err := witness.Streams(w.ctx)
		if err != nil {
			return err
		}
		path := conn.(*circuit.Conn).Path()
		chosen := []consensusparse.Fingerprint{path.Guard.Identity, path.Middle.Identity, path.Exit.Identity}
		if !slices.ContainsFunc(circuits, func(c control.Circuit) bool {
			return slices.Equal(c.Path, chosen) && slices.ContainsFunc(streams, func(s control.Stream) bool { return s.Circuit == c.ID })
		}) {
			t.Errorf("no stream is on %v: circuits %v, streams %v", path, circuits, streams)
		}
		const size = 20000
		fmt.Fprintf(conn, "GET /%d HTTP/1.0\r\n\r\n", size)
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if body, err := io.ReadAll(resp.Body); err != nil || len(body) != size {
			return errors.Join(fmt.Errorf("got %d of %d bytes", len(body), size), err)
		}
		return nil
	})
}
