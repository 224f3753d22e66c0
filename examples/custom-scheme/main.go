// Custom-scheme runs one scheme of its own, in scheme.go, in the dialer, the
// metrics and the simulator. "waterfill testnet" provides a torrc and a URL:
//
//	custom-scheme TORRC STATE-DIR URL
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/sim"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 4 {
		log.Fatal("usage: custom-scheme TORRC STATE-DIR URL")
	}
	log.Print("warning: ", selector.LocalWarning)
	ctx, scheme := context.Background(), selector.SchemeFunc(noGiant)
	if err := download(ctx, scheme, os.Args[1], os.Args[2], os.Args[3]); err != nil {
		log.Fatal(err)
	}
	// Any consensus would do; this is the one that tor has just fetched.
	dir, err := consensusparse.Load(filepath.Join(os.Args[2], "tor"))
	if err != nil {
		log.Fatal(err)
	}
	for _, s := range []sim.Scheme{{Name: "abwrs", Scheme: abwrs.Scheme()}, {Name: "no-giant", Scheme: scheme}} {
		if err := measure(s, dir); err != nil {
			log.Fatal(err)
		}
		if err := simulate(ctx, s, dir); err != nil {
			log.Fatal(err)
		}
	}
}

func download(ctx context.Context, scheme selector.Scheme, torrc, stateDir, url string) error {
	m, err := circuit.Start(ctx, selector.New(scheme), circuit.Torrc(torrc), circuit.StateDir(stateDir),
		circuit.OnPath(func(s circuit.Stream) { fmt.Println("dialer: path", s.Path) }))
	if err != nil {
		return err
	}
	defer m.Close()
	client := &http.Client{Transport: &http.Transport{DialContext: m.DialContext}}
	resp, err := client.Get(url)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	n, err := io.Copy(io.Discard, resp.Body)
	fmt.Printf("dialer: %s, %d bytes\n", resp.Status, n)
	return err
}

func measure(s sim.Scheme, dir *consensusparse.Directory) error {
	network, err := selector.NewNetwork(dir, selector.Rules{AssumeDescriptors: true})
	if err != nil {
		return err
	}
	table, err := selector.NewTable(network, s.Scheme)
	if err != nil {
		return err
	}
	metrics, err := anonymity.Measure(table, selector.Target{Port: 443})
	if err != nil {
		return err
	}
	fmt.Printf("metrics: %s: the top guard is %s, with %.1f%%\n", s.Name, metrics.TopGuard.Name, 100*metrics.TopGuard.Share)
	return nil
}

func simulate(ctx context.Context, s sim.Scheme, dir *consensusparse.Directory) error {
	result, err := sim.Run(ctx, sim.Config{
		Schemes:   []sim.Scheme{s},
		Clients:   1000,
		Duration:  7 * 24 * time.Hour,
		Adversary: sim.Adversary{TopGuards: 1, TopExits: 1},
	}, sim.Directories(dir))
	if err != nil {
		return err
	}
	fmt.Printf("simulator: %s: %.1f%% of clients compromised in a week\n", s.Name, 100*result.Outcomes[0].Compromised().Value)
	return nil
}
