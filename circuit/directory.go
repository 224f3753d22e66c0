package circuit

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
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
	// fresh is set if the directory has changed since the follower last looked.
	fresh bool
	// ownTor is set if we started tor, so that its files are within our reach.
	ownTor bool
}

// update fetches what tor has that we lack. If tor has no consensus, we keep ours.
func (d *directory) update(ctx context.Context, conn *control.Conn, c *config) error {
	key, file := "dir/status-vote/current/consensus", "cached-consensus"
	if c.microdescs {
		key, file = key+"-microdesc", "cached-microdesc-consensus"
	}
	read := func() ([]byte, error) {
		// Tor answers from this file, and attends to no stream while it does.
		if d.ownTor {
			if text, err := os.ReadFile(filepath.Join(c.cacheDir, file)); err == nil {
				return text, nil
			}
		}
		return conn.GetDocument(ctx, key)
	}
	times, err := getValidity(ctx, conn)
	if version := fmt.Sprint(key, times); err == nil && !times.after.IsZero() && version != d.version {
		if err = d.fetchConsensus(ctx, conn, read, times); err == nil {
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

// isRefusal reports whether tor itself has said no, as it does to a key that it has nothing for.
func isRefusal(err error) bool {
	_, refused := errors.AsType[*control.Error](err)
	return refused && !errors.Is(err, control.ErrFiltered)
}

// fetchConsensus takes tor's consensus, or notes why it cannot. Then the
// previous one serves while it lives, and the next may be readable.
func (d *directory) fetchConsensus(ctx context.Context, conn *control.Conn, read func() ([]byte, error), times validity) error {
	text, err := read()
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

// countries asks tor where the relays are, so that a country code means to us
// just what it does to tor.
func (d *directory) countries(ctx context.Context, conn *control.Conn, c *config) (func(netip.Addr) string, error) {
	available, err := conn.GetInfo(ctx, "ip-to-country/ipv4-available")
	if err != nil {
		return nil, err
	}
	if available != "1" && c.steering == steerPaths {
		return nil, &OptionError{c.countries, errors.New("it names a country, and tor has no GeoIPFile (on Debian, install tor-geoipdb)")}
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
	codes := make(map[netip.Addr]string, len(addrs))
	err = getEach(ctx, conn, keys, func(values [][]byte) {
		for _, value := range values {
			codes[addrs[0]], addrs = strings.Trim(string(value), "?"), addrs[1:]
		}
	})
	return func(addr netip.Addr) string { return codes[addr] }, err
}
