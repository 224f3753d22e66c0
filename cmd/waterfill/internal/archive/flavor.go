package archive

import (
	"slices"

	"github.com/waterfill/waterfill/consensusparse"
)

// A rival is one flavour of the consensus of some time.
type rival struct {
	consensus
	parsed *consensusparse.Consensus
}

// choose gives each rival its descriptors, and returns the one whose relays are
// best known, or the microdesc flavour on a tie.
func (r *reading) choose(rivals []rival) (best int, dir *consensusparse.Directory, err error) {
	most := -1.0
	for i, c := range rivals {
		descriptors, err := r.descriptors.of(c.parsed)
		if err != nil {
			return 0, nil, err
		}
		r.matched = r.matched || len(descriptors) > 0
		d := consensusparse.NewDirectory(c.parsed, descriptors)
		d.Certificates = slices.Clip(r.certificates)
		if known := knowledge(d); known > most || known == most && c.microdesc {
			best, dir, most = i, d, known
		}
	}
	return best, dir, nil
}

// knowledge is the mean of what is known of a relay. Its exit policy counts twice
// as much as its family, since a wrong guess at that changes more.
func knowledge(d *consensusparse.Directory) float64 {
	known := 0
	for i := range d.Consensus.Relays {
		if d.Descriptors != nil && d.Descriptors[i] != nil {
			known += 3
		} else if d.Consensus.Relays[i].HasPolicy {
			known += 2
		}
	}
	return float64(known) / float64(max(1, len(d.Consensus.Relays)))
}
