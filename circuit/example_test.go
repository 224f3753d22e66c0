package circuit_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// fetch stands for the rest of a program.
func fetch(client *http.Client) {
	resp, err := client.Get("https://example.org/")
	if err != nil {
		log.Print(err)
		return
	}
	defer resp.Body.Close()
	fmt.Println(resp.Status)
}

func ExampleAttach() {
	m, err := circuit.Attach(context.Background(), "127.0.0.1:9051", selector.New(wf.Auto()), circuit.StateDir("state"))
	if err != nil {
		log.Fatal(err)
	}
	defer m.Close()
	fetch(&http.Client{Transport: &http.Transport{DialContext: m.DialContext}})
}

func ExampleStart() {
	m, err := circuit.Start(context.Background(), selector.New(wf.Trim(wf.DefaultMaxGain)),
		circuit.StateDir("state"),
		circuit.TorOption("ExcludeExitNodes", "{aq}"),
		circuit.OnPath(func(s circuit.Stream) { log.Println(s.Path) }))
	if err != nil {
		log.Fatal(err)
	}
	defer m.Close()
	fmt.Println("any SOCKS client may use", m.SocksAddr())
	fetch(&http.Client{Transport: &http.Transport{DialContext: m.DialContext}})
}

// Tor builds its own circuits, conflux included, through guards that wf-trim draws.
func ExampleGuardsOnly() {
	m, err := circuit.Start(context.Background(), selector.New(wf.Trim(wf.DefaultMaxGain)), circuit.StateDir("state"), circuit.GuardsOnly())
	if err != nil {
		log.Fatal(err)
	}
	defer m.Close()
	fetch(&http.Client{Transport: &http.Transport{DialContext: m.DialContext}})
}

// This comes before every start of a tor whose DataDirectory is "state/tor".
func ExamplePreselect() {
	p, err := circuit.Preselect(context.Background(), "state/tor", selector.New(wf.Trim(wf.DefaultMaxGain)), circuit.Torrc("torrc"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("restart tor before", p.Until)
}

// Two selectors share one tor and one set of guards, but never a circuit.
func ExampleManager_NewDialer() {
	m, err := circuit.Start(context.Background(), abwrs.New(), circuit.StateDir("state"))
	if err != nil {
		log.Fatal(err)
	}
	defer m.Close()
	trimmed, err := m.NewDialer(selector.New(wf.Trim(wf.DefaultMaxGain)))
	if err != nil {
		log.Print(err)
		return
	}
	conn, err := trimmed.Dial("tcp", "example.org:443")
	switch {
	case errors.Is(err, circuit.ErrHostUnreachable):
		fmt.Println("the exits know no such host")
	case err != nil:
		fmt.Println(err)
	default:
		fmt.Println(conn.(*circuit.Conn).Path())
		conn.Close()
	}
}

// Guards that are forgotten put their user at risk, so a place for them is required.
func ExampleStateDir() {
	_, err := circuit.Attach(context.Background(), "127.0.0.1:9051", selector.New(wf.Trim(wf.DefaultMaxGain)))
	fmt.Println(err)
	// Output: circuit: give the StateDir option, so that guards are kept between runs (or Guards, to keep them yourself)
}
