// Package torversion reads and compares the versions of tor.
package torversion

import (
	"fmt"
	"slices"
)

// A Version is the four numbers of a release, as in 0.4.9.15.
type Version [4]int

// Parse reads a version, and ignores what follows its numbers, such as "-alpha".
func Parse(text string) (Version, error) {
	var v Version
	if _, err := fmt.Sscanf(text, "%d.%d.%d.%d", &v[0], &v[1], &v[2], &v[3]); err != nil {
		return Version{}, fmt.Errorf("%q is not a version of tor", text)
	}
	return v, nil
}

func (v Version) String() string { return fmt.Sprintf("%d.%d.%d.%d", v[0], v[1], v[2], v[3]) }

// Before reports whether v is older than other.
func (v Version) Before(other Version) bool { return slices.Compare(v[:], other[:]) < 0 }

// Ended reports whether the Tor Project has ended v's series, as it has 0.4.8 and
// all before it (tor's ChangeLog, 0.4.9.15). The zero Version is unknown, and has not.
func (v Version) Ended() bool { return v != Version{} && v.Before(Version{0, 4, 9}) }

// EndedWarning is for the user of such a tor.
const EndedWarning = "this series of tor has ended: it gets no security fixes, and the public network no longer supports it; upgrade to 0.4.9 or later"
