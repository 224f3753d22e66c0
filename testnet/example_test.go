package testnet_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
	"github.com/waterfill/waterfill/testnet"
)

// This fetches a page through a network whose authorities publish Waterfilling weights.
func Example() {
	ctx := context.Background()
	network, err := testnet.Start(ctx, testnet.Config{Scheme: wf.Scheme(), Params: map[string]int32{"UseWaterfilling": 1}})
	if err != nil {
		log.Panic(err)
	}
	defer network.Close()
	tor, err := network.StartClient(ctx)
	if err != nil {
		log.Panic(err)
	}
	m, err := circuit.Attach(ctx, tor.ControlAddr(), selector.New(wf.Auto()), circuit.Guards(selector.NewGuards()))
	if err != nil {
		log.Panic(err)
	}
	defer m.Close()

	site := httptest.NewServer(http.NotFoundHandler())
	defer site.Close()
	client := &http.Client{Transport: &http.Transport{DialContext: m.DialContext}}
	resp, err := client.Get(site.URL)
	if err != nil {
		log.Panic(err)
	}
	defer resp.Body.Close()
	fmt.Println(resp.Status)
}

func ExampleConfig_Validate() {
	config := testnet.Config{Relays: []testnet.Relay{
		{Nickname: "guard", Bandwidth: 9000, Guard: true, Family: "a"},
		{Nickname: "middle", Family: "a"},
		{Nickname: "web", Exit: true, ExitPolicy: "accept *:80, accept *:443", Rate: 50_000},
	}}
	fmt.Println(config.Validate())
	// Output: relay "web": rate 50000: tor relays at 76800 to 2147483647 bytes a second
}
