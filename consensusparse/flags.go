package consensusparse

import "strings"

// Flags is a set of status flags.
type Flags uint32

// The status flags.
const (
	Authority Flags = 1 << iota
	BadExit
	Exit
	Fast
	Guard
	HSDir
	MiddleOnly
	Named
	NoEdConsensus
	Running
	Stable
	StaleDesc
	Sybil
	Unnamed
	V2Dir
	Valid
)

// Has reports whether f holds every flag in want.
func (f Flags) Has(want Flags) bool { return f&want == want }

var flagNames = [...]string{
	"Authority", "BadExit", "Exit", "Fast", "Guard", "HSDir", "MiddleOnly", "Named",
	"NoEdConsensus", "Running", "Stable", "StaleDesc", "Sybil", "Unnamed", "V2Dir", "Valid",
}

// String returns the flags as an s line lists them.
func (f Flags) String() string {
	var names []string
	for i, name := range flagNames {
		if f.Has(1 << i) {
			names = append(names, name)
		}
	}
	return strings.Join(names, " ")
}

func parseFlags(args []byte) Flags {
	var f Flags
	for word := range words(args) {
		for i, name := range flagNames {
			if string(word) == name {
				f |= 1 << i
			}
		}
	}
	return f
}
