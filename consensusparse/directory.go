package consensusparse

// A Directory is a consensus with the descriptors of its relays.
type Directory struct {
	Consensus *Consensus
	// Descriptors is nil, or parallel to Consensus.Relays with nil for each
	// relay whose descriptor is missing.
	Descriptors []*Descriptor
	// Certificates are those that lay beside the consensus, not yet verified.
	Certificates []*Certificate
	// Skipped reports each descriptor or certificate that could not be read.
	Skipped []*ParseError
}

// NewDirectory gives each relay of c the descriptor whose digest it lists.
// The other descriptors are dropped.
func NewDirectory(c *Consensus, descriptors []*Descriptor) *Directory {
	dir := &Directory{Consensus: c}
	if len(descriptors) == 0 {
		return dir
	}
	byDigest := make(map[Digest]*Descriptor, len(descriptors))
	for _, d := range descriptors {
		if d != nil {
			byDigest[d.Digest] = d
		}
	}
	dir.Descriptors = make([]*Descriptor, len(c.Relays))
	for i := range c.Relays {
		dir.Descriptors[i] = byDigest[c.Relays[i].Digest]
	}
	return dir
}

// Described returns the number of relays that have a descriptor.
func (d *Directory) Described() int {
	n := 0
	for _, desc := range d.Descriptors {
		if desc != nil {
			n++
		}
	}
	return n
}
