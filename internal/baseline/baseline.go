// Package baseline lets the command have a Manager watch a tor that it does not
// steer at all. That is kept from the library's users, who could take it for steering.
package baseline

import "github.com/waterfill/waterfill/selector"

// Guards leaves the guards to tor too, when given to circuit.Start with GuardsOnly.
var Guards selector.GuardPicker = torsOwn{selector.NewClient}

type torsOwn struct{ selector.GuardPicker }
