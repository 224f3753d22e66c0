package selector

// A Path is three relays of one [Network]. A client reports what became of its
// circuit with [Path.Built], [Path.GuardFailed] or [Path.Abandon].
type Path struct {
	Guard, Middle, Exit *Relay

	// Stable is set if the path was drawn for a long-lived port. Only such a
	// path may carry streams to those ports.
	Stable bool

	attempt attempt
}

// String returns the path as tor writes it in events: its relays, with commas between.
func (p Path) String() string {
	if p.Guard == nil || p.Middle == nil || p.Exit == nil {
		return "(no path)"
	}
	return p.Guard.String() + "," + p.Middle.String() + "," + p.Exit.String()
}

// Carries reports whether a circuit on p may take a new stream to target. The
// path may come from an earlier network: its exit is judged by this one.
func (n *Network) Carries(p Path, target Target) bool {
	exit := n.current(p.Exit, Exit)
	return exit != nil && exit.barred[Exit] == passes && (p.Stable || !n.needsStable(target)) && n.allows(exit, target)
}

// Permits reports whether a path from an earlier network still keeps this one's
// hard rules: every hop is listed, the user's rules allow it, and no two
// conflict. As in tor, a hop that has only lost Guard, Fast or Stable may stay,
// and so may one whose new descriptor has yet to arrive.
func (n *Network) Permits(p Path) bool {
	guard, middle, exit := n.current(p.Guard, Guard), n.current(p.Middle, Middle), n.current(p.Exit, Exit)
	if guard == nil || middle == nil || exit == nil {
		return false
	}
	allowed := func(r *Relay, pos Position) bool {
		return r.barred[pos] == passes || r.barred[pos] == ruleNoDescriptor
	}
	return guard.entryAllowed && allowed(middle, Middle) && allowed(exit, Exit) &&
		!n.conflict(guard, middle) && !n.conflict(guard, exit) && !n.conflict(middle, exit)
}
