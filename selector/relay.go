package selector

import (
	"fmt"

	"github.com/waterfill/waterfill/consensusparse"
)

// A Relay is a relay or bridge of one [Network]. It must not be modified.
type Relay struct {
	*consensusparse.Relay
	Descriptor *consensusparse.Descriptor // nil if it is missing

	// Index is the relay's place in [Network.Relays]. Bridges are numbered after the relays.
	Index int
	Pool  Pool

	listedGuard  bool // the consensus offers it as a guard, or it is a configured bridge
	entryAllowed bool // the user's rules allow it as a first hop
	usable       bool // we hold what it takes to extend a circuit to it

	barred [3]rule // by position, the first rule that rejects it whatever the target

	// What conflicts are decided on, kept here so that a draw touches little memory.
	self     int32  // Index, or for a bridge that is also listed, the listed relay's
	family   int32  // label of its connected component of the family relation
	subnet   uint32 // IPv4 /16 plus 1, or 0 for none
	subnetV6 uint64 // IPv6 /32 plus 1, or 0 for none
	badge    badge
}

// String returns the relay's name as tor writes it: "$fingerprint~nickname".
func (r *Relay) String() string {
	if r.Nickname == "" {
		return "$" + r.Identity.String()
	}
	return "$" + r.Identity.String() + "~" + r.Nickname
}

// A Pool is a class of relays that share their bandwidth weights. It follows
// from the flags alone, with BadExit cancelling Exit.
type Pool uint8

// The pools, by the letters of Tor's specifications.
const (
	PoolG Pool = iota // Guard only
	PoolM             // neither
	PoolE             // Exit only
	PoolD             // both
)

func poolOf(f consensusparse.Flags) Pool {
	guard := f.Has(consensusparse.Guard)
	exit := f.Has(consensusparse.Exit) && !f.Has(consensusparse.BadExit)
	switch {
	case guard && exit:
		return PoolD
	case guard:
		return PoolG
	case exit:
		return PoolE
	}
	return PoolM
}

// String returns the pool's letter.
func (p Pool) String() string {
	if p > PoolD {
		return fmt.Sprintf("Pool(%d)", uint8(p))
	}
	return "GMED"[p : p+1]
}

// A Position is a place in a path.
type Position uint8

// The positions.
const (
	Guard Position = iota
	Middle
	Exit
)

// String returns "guard", "middle" or "exit".
func (p Position) String() string {
	if p > Exit {
		return fmt.Sprintf("Position(%d)", uint8(p))
	}
	return [...]string{"guard", "middle", "exit"}[p]
}

// A Target is as much of a stream's destination as matters to its path. Like
// tor, we match exit policies by port and address family, never by address.
type Target struct {
	Port uint16
	Kind TargetKind
}

// A TargetKind says how a destination is given.
type TargetKind uint8

// The kinds of target.
const (
	TargetName    TargetKind = iota // a host name, which the exit resolves
	TargetIPv4                      // an IPv4 address
	TargetIPv6                      // an IPv6 address, or a name that must be reached over IPv6
	TargetResolve                   // a name lookup alone; the port is ignored
)

// String describes the target, as in "port 443".
func (t Target) String() string {
	switch t.Kind {
	case TargetResolve:
		return "a name lookup"
	case TargetIPv6:
		return fmt.Sprintf("IPv6 port %d", t.Port)
	}
	return fmt.Sprintf("port %d", t.Port)
}
