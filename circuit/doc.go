// Package circuit makes a real tor carry its streams on paths that a
// [selector.Selector] chooses. Call [Attach] to join a running tor, or [Start]
// to run one, and then [Manager.DialContext]:
//
//	sel := selector.New(wf.Trim(wf.DefaultMaxGain))
//	m, err := circuit.Attach(ctx, "127.0.0.1:9051", sel, circuit.StateDir(dir))
//	if err != nil {
//		return err
//	}
//	defer m.Close()
//	client := &http.Client{Transport: &http.Transport{DialContext: m.DialContext}}
//
// No data passes through this package. Applications talk to tor's own
// SocksPort, and the Manager tells tor which circuit each stream gets, so other
// SOCKS clients of the same tor are steered too. Names are resolved by the exit.
// Onion services are left to tor.
//
// The circuits of a controller get no conflux, by which relays can tell them from
// most of tor's own. With [GuardsOnly], or [Preselect] for a tor that you start
// yourself, the selector chooses only the guards, and tor builds the circuits.
//
// Tor checks nothing about a circuit that a controller builds. So the Manager
// reads tor's configuration and keeps its path options, its stream isolation
// and its limits. What it cannot keep it refuses with an [*OptionError], and
// when it cannot steer, streams wait or fail: none is handed back to tor.
// docs/security.md lists every known difference from stock tor.
package circuit
