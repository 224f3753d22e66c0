package testnet

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

// MinRate is the lowest rate limit, in bytes a second, at which tor will relay.
const MinRate = 76800

const (
	minAuthorities = 3 // fewer cannot make a weight count as measured
	maxAuthorities = 9
	maxRelays      = 200
	maxPadding     = 2 * PublicSize
	maxDelay       = time.Second
	votingInterval = 10 // seconds; tor allows no less
	// authoritiesParam is a parameter that authorities add unasked.
	authoritiesParam = "AuthDirMaxServersPerAddr"
	// withheldFlags are those that Relay.Without can take away: the others
	// have fields of their own, or enter into the footer's weights.
	withheldFlags = consensusparse.Fast | consensusparse.Stable | consensusparse.HSDir
)

// Config describes a network. The zero value is a small one that works.
type Config struct {
	// Relays lists the relays; nil means [DefaultRelays].
	Relays []Relay
	// Authorities is the number of directory authorities, from 3, the default, to 9.
	// They are listed too, but have no weight and are not Fast, so paths avoid them.
	Authorities int
	// PadTo, if set, is the number of relays in the microdesc consensus, such as
	// [PublicSize]. The added ones have families and exit policies, weigh nothing,
	// and sit on closed loopback ports.
	PadTo int
	// Params are the consensus parameters, such as UseWaterfilling.
	Params map[string]int32
	// Scheme, if set, is published: each consensus carries its weights on wfbw
	// lines, under the authorities' signatures. Clients heed the lines only
	// while the parameter UseWaterfilling is 1.
	Scheme selector.Scheme
	// Edit, if set, rewrites each consensus; see [Network.Publish].
	Edit Edit
	// Torrc holds further lines for every relay.
	Torrc []string
	// Dir is an empty or missing directory for keys, torrcs and logs, which
	// is kept. The default is a temporary one that Close removes.
	Dir string
	// Progress, if set, is told each stage of the start.
	Progress func(stage string)
}

// A Relay describes one relay. Every relay is Fast, Stable, HSDir and V2Dir
// unless Without says otherwise.
type Relay struct {
	// Nickname is 1 to 19 letters and digits, and unique in the network.
	Nickname string
	// Bandwidth is the consensus weight. Zero means 1000.
	Bandwidth uint32
	// Guard, Exit and BadExit decide the flags of those names.
	Guard, Exit, BadExit bool
	// Without withholds any of the flags Fast, Stable and HSDir.
	Without consensusparse.Flags
	// ExitPolicy is in torrc form, such as "accept *:80, accept *:443"; what it
	// does not accept is rejected. The default accepts all if Exit is set.
	ExitPolicy string
	// IPv6 lets the relay exit to IPv6 addresses.
	IPv6 bool
	// Relays with the same Family, if not empty, share a family key, and list each other.
	Family string
	// Relays with the same Subnet, if not empty, share an IPv4 /16. Others have
	// one to themselves, except where [Network.DistinctSubnets] is false.
	Subnet string
	// Rate limits the relay to so many bytes a second in each direction. It is
	// zero, for no limit, or at least [MinRate].
	Rate int
	// Delay, of up to a second, is added in each direction to the link by which a
	// circuit reaches the relay.
	Delay time.Duration
	// Stall, if set, makes that link pass nothing for so long, then work for as long, and so on.
	Stall time.Duration
}

// DefaultRelays returns four guards, the first of them oversized, two middles
// and three exits. Exits are scarce, as on the public network.
func DefaultRelays() []Relay {
	return []Relay{
		{Nickname: "guard1", Bandwidth: 12000, Guard: true},
		{Nickname: "guard2", Bandwidth: 3000, Guard: true},
		{Nickname: "guard3", Bandwidth: 2500, Guard: true},
		{Nickname: "guard4", Bandwidth: 1500, Guard: true},
		{Nickname: "middle1", Bandwidth: 1200},
		{Nickname: "middle2", Bandwidth: 800},
		{Nickname: "exit1", Bandwidth: 3000, Exit: true},
		{Nickname: "exit2", Bandwidth: 2500, Exit: true},
		{Nickname: "exit3", Bandwidth: 1500, Exit: true},
	}
}

var (
	nicknameForm = regexp.MustCompile(`^[A-Za-z0-9]{1,19}$`)
	paramForm    = regexp.MustCompile(`^[A-Za-z0-9_-]+$`)
	policyForm   = regexp.MustCompile(`^[a-z0-9A-F*.:/,\[\] -]*$`)
)

// Validate returns the error that [Start] would give for a mistake in c, except
// for those that only tor can find, as in Torrc.
func (c Config) Validate() error {
	_, err := c.complete()
	return err
}

// complete returns a checked copy of c with the defaults filled in.
func (c Config) complete() (Config, error) {
	if c.Relays == nil {
		c.Relays = DefaultRelays()
	}
	c.Relays = slices.Clone(c.Relays)
	if c.Progress == nil {
		c.Progress = func(string) {}
	}
	if c.Scheme != nil {
		if err := wf.Publishable(c.Scheme); err != nil {
			return c, err
		}
	}
	if len(c.Relays) < 3 || len(c.Relays) > maxRelays {
		return c, fmt.Errorf("%d relays: want 3 to %d", len(c.Relays), maxRelays)
	}
	if c.Authorities = cmp.Or(c.Authorities, minAuthorities); c.Authorities < minAuthorities || c.Authorities > maxAuthorities {
		return c, fmt.Errorf("%d authorities: want %d to %d", c.Authorities, minAuthorities, maxAuthorities)
	}
	if listed := len(c.Relays) + c.Authorities; c.PadTo != 0 && (c.PadTo < listed || c.PadTo > maxPadding) {
		return c, fmt.Errorf("padding to %d relays: want %d to %d", c.PadTo, listed, maxPadding)
	}
	taken := map[string]bool{}
	for i := range c.Authorities {
		taken[authorityName(i)] = true
	}
	for i := range c.Relays {
		r := &c.Relays[i]
		if r.Bandwidth == 0 {
			r.Bandwidth = 1000
		}
		if r.Exit && r.ExitPolicy == "" {
			r.ExitPolicy = "accept *:*"
		}
		if err := r.check(); err != nil {
			return c, fmt.Errorf("relay %q: %w", r.Nickname, err)
		}
		if taken[strings.ToLower(r.Nickname)] {
			return c, fmt.Errorf("relay %q: the nickname is taken", r.Nickname)
		}
		taken[strings.ToLower(r.Nickname)] = true
	}
	return c, checkParams(c.Params)
}

func (r Relay) check() error {
	switch {
	case !nicknameForm.MatchString(r.Nickname):
		return errors.New("a nickname is 1 to 19 letters and digits")
	case r.Bandwidth > math.MaxInt32:
		return fmt.Errorf("bandwidth %d is above %d", r.Bandwidth, math.MaxInt32)
	case r.Rate != 0 && (r.Rate < MinRate || r.Rate > math.MaxInt32):
		return fmt.Errorf("rate %d: tor relays at %d to %d bytes a second", r.Rate, MinRate, math.MaxInt32)
	case r.Delay < 0 || r.Delay > maxDelay:
		return fmt.Errorf("delay %v: want up to %v", r.Delay, maxDelay)
	case r.Stall < 0 || r.Stall > time.Hour:
		return fmt.Errorf("stall %v: want up to an hour", r.Stall)
	case r.Without&^withheldFlags != 0:
		return errors.New("only the flags Fast, Stable and HSDir can be withheld")
	case !policyForm.MatchString(r.ExitPolicy):
		return fmt.Errorf(`exit policy %q: want rules such as "accept *:80, accept *:443"`, r.ExitPolicy)
	}
	return nil
}

func checkParams(params map[string]int32) error {
	for name := range params {
		if name == authoritiesParam {
			return fmt.Errorf("consensus parameter %q is the authorities' own", name)
		}
		if !paramForm.MatchString(name) {
			return fmt.Errorf("consensus parameter %q: a name holds letters, digits, - and _", name)
		}
	}
	return nil
}

func authorityName(i int) string { return fmt.Sprint("authority", i+1) }
