package circuit

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// A directory is our copy of the documents that tor holds. Tor has verified them.
type directory struct {
	*consensusparse.Directory // nil until tor has a consensus
	version                   string
	unreadable                error // why the consensus of that version was not taken
	unwritten                 bool  // it was pieced together, as tor had not saved it
	bridges                   []selector.Bridge
	// fresh is set while the directory differs from the network in force.
	fresh bool
}

// update fetches what tor has that we lack. If tor has no consensus, we keep ours.
func (d *directory) update(ctx context.Context, conn *control.Conn, c *config) error {
	key := "dir/status-vote/current/consensus"
	if c.microdescs {
		key += "-microdesc"
	}
	times, err := getValidity(ctx, conn)
	if version := fmt.Sprint(key, times); err == nil && !times.after.IsZero() && version != d.version {
		if err = d.fetchConsensus(ctx, conn, key, times); err == nil {
			d.version = version
		}
	}
	if err != nil && !isRefusal(err) {
		return err
	}
	if d.Directory == nil {
		return nil
	}
	if err := d.fetchDescriptors(ctx, conn); err != nil {
		return err
	}
	bridges, err := fetchBridges(ctx, conn, c.bridgeLines)
	if err == nil && !sameBridges(bridges, d.bridges) {
		d.bridges, d.fresh = bridges, true
	}
	return err
}

func isRefusal(err error) bool {
	_, refused := errors.AsType[*control.Error](err)
	return refused
}

// fetchConsensus takes tor's consensus, or notes why it cannot. Then the
// previous one serves while it lives, and the next may be readable.
func (d *directory) fetchConsensus(ctx context.Context, conn *control.Conn, key string, times validity) error {
	text, err := conn.GetDocument(ctx, key)
	if err != nil && !isRefusal(err) {
		return err
	}
	var consensus *consensusparse.Consensus
	switch {
	case err == nil:
		consensus, err = consensusparse.ParseConsensus(text)
	case d.Directory != nil:
		consensus, err = d.Consensus, nil
	default:
		err = errors.New("it has never saved one (is the disk full?)")
	}
	if err != nil {
		d.unreadable = fmt.Errorf("%w: reading its consensus: %w", ErrNotReady, err)
		return nil
	}
	// Tor answers from its file, and carries on when it cannot write that.
	if d.unwritten = consensus.ValidAfter.Before(times.after); d.unwritten {
		statuses, err := conn.GetInfo(ctx, "ns/all")
		if err != nil {
			return err
		}
		consensus = patchConsensus(consensus, times, parseStatuses(statuses))
	}
	d.describe(consensus, nil)
	d.unreadable, d.fresh = nil, true
	return nil
}

// describe makes a directory of a consensus, the descriptors in hand, and more.
// It goes by as much of each digest as tor's status entries give.
func (d *directory) describe(c *consensusparse.Consensus, more []*consensusparse.Descriptor) {
	if d.Directory != nil {
		more = append(more, d.Descriptors...)
	}
	held := make(map[shortDigest]*consensusparse.Descriptor, len(more))
	for _, desc := range more {
		if desc != nil {
			held[shortDigest(desc.Digest[:])] = desc
		}
	}
	d.Directory = &consensusparse.Directory{Consensus: c, Descriptors: make([]*consensusparse.Descriptor, len(c.Relays))}
	for i := range c.Relays {
		d.Descriptors[i] = held[shortDigest(c.Relays[i].Digest[:])]
	}
}

func (d *directory) described(i int) bool { return d.Descriptors[i] != nil }

// count returns the number of relays that have a descriptor.
func (d *directory) count() int {
	if d.Directory == nil {
		return 0
	}
	return d.Described()
}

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
	values, err := getEach(ctx, conn, keys)
	if err != nil {
		return err
	}
	var more []*consensusparse.Descriptor
	for _, text := range values {
		found, _, _ := parse(text) // a bad one stays missing
		more = append(more, found...)
	}
	if before := d.count(); len(more) > 0 {
		d.describe(d.Consensus, more)
		d.fresh = d.fresh || d.count() > before
	}
	return nil
}

// getEach returns the values of GETINFO keys, with nil for those that tor refuses.
func getEach(ctx context.Context, conn *control.Conn, keys []string) ([][]byte, error) {
	const batch = 128 // commands about streams can slip in between batches
	values := make([][]byte, len(keys))
	for i, key := range keys {
		err := conn.Send("GETINFO "+key, func(r control.Reply, _ error) { values[i], _ = r.Info(key) })
		if err == nil && (i%batch == batch-1 || i == len(keys)-1) {
			_, err = conn.GetInfo(ctx, "version") // answered after all that went before
		}
		if err != nil {
			return nil, err
		}
	}
	return values, nil
}

// countries asks tor where the relays are, so that a country code means to us
// just what it does to tor.
func (d *directory) countries(ctx context.Context, conn *control.Conn, option string) (func(netip.Addr) string, error) {
	available, err := conn.GetInfo(ctx, "ip-to-country/ipv4-available")
	if err != nil {
		return nil, err
	}
	if available != "1" {
		return nil, &OptionError{option, errors.New("it names a country, and tor has no GeoIPFile (on Debian, install tor-geoipdb)")}
	}
	var addrs []netip.Addr
	for i := range d.Consensus.Relays {
		addrs = append(addrs, d.Consensus.Relays[i].Addr.Addr())
	}
	for _, b := range d.bridges {
		addrs = append(addrs, b.Addr.Addr())
	}
	keys := make([]string, len(addrs))
	for i, addr := range addrs {
		keys[i] = "ip-to-country/" + addr.String()
	}
	values, err := getEach(ctx, conn, keys)
	if err != nil {
		return nil, err
	}
	codes := make(map[netip.Addr]string, len(addrs))
	for i, addr := range addrs {
		codes[addr] = strings.Trim(string(values[i]), "?")
	}
	return func(addr netip.Addr) string { return codes[addr] }, nil
}
