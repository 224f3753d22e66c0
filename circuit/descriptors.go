package circuit

import (
	"bytes"
	"context"
	"slices"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
)

// fetchDescriptors asks for the missing descriptors one by one: "md/all" runs
// to tens of megabytes, and would hold up every stream meanwhile.
func (d *directory) fetchDescriptors(ctx context.Context, conn *control.Conn) error {
	prefix, parse := "md/id/", consensusparse.ParseMicrodescriptors
	if d.Consensus.Flavor == consensusparse.NS {
		prefix, parse = "desc/id/", consensusparse.ParseServerDescriptors
	}
	var keys []string
	for i := range d.Consensus.Relays {
		if !d.described(i) {
			keys = append(keys, prefix+d.Consensus.Relays[i].Identity.String())
		}
	}
	if len(keys) == 0 {
		return nil
	}
	var more []*consensusparse.Descriptor
	families := familiesOf(d.Descriptors)
	err := getEach(ctx, conn, keys, func(values [][]byte) {
		found, _, _ := parse(bytes.Join(values, nil)) // a bad one stays missing
		for _, desc := range found {
			desc.Family = families.share(desc.Family)
		}
		more = append(more, found...)
	})
	if err != nil {
		return err
	}
	if before := d.count(); len(more) > 0 {
		d.describe(d.Consensus, more)
		d.fresh = d.fresh || d.count() > before
	}
	return nil
}

// A familySet holds each family line once. The members of a family repeat theirs,
// and come one at a time, so copies would be most of our memory.
type familySet map[familyKey][][]consensusparse.FamilyMember

type familyKey struct {
	first consensusparse.Fingerprint
	size  int
}

func familiesOf(descriptors []*consensusparse.Descriptor) familySet {
	set := make(familySet)
	for _, d := range descriptors {
		if d != nil {
			set.share(d.Family)
		}
	}
	return set
}

// share returns the set's copy of a line.
func (s familySet) share(line []consensusparse.FamilyMember) []consensusparse.FamilyMember {
	if len(line) == 0 {
		return line
	}
	key := familyKey{line[0].Identity, len(line)}
	for _, held := range s[key] {
		if &held[0] == &line[0] || slices.Equal(held, line) {
			return held
		}
	}
	s[key] = append(s[key], line)
	return line
}

// getEach gives take the values of GETINFO keys, a batch at a time, with nil for
// those that tor has none for.
func getEach(ctx context.Context, conn *control.Conn, keys []string, take func(values [][]byte)) error {
	for batch := range slices.Chunk(keys, 64) { // commands about streams can slip in between
		values := make([][]byte, len(batch))
		var failed error
		for i, key := range batch {
			_ = conn.Send("GETINFO "+key, func(r control.Reply, err error) { // it fails only if the next does
				if values[i], _ = r.Info(key); err != nil && !isRefusal(err) {
					failed = err
				}
			})
		}
		if _, err := conn.GetInfo(ctx, "version"); err != nil { // answered after all that went before
			return err
		} else if failed != nil {
			return failed
		}
		take(values)
	}
	return nil
}
