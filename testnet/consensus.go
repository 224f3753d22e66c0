package testnet

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// texts holds a consensus in both flavours.
type texts [2][]byte

// A round is the outcome of one vote. It does not change once released.
type round struct {
	validAfter time.Time
	voted      texts // by the authorities
	text       texts // as published
	edition    int
	editErr    error
}

var cacheFiles = [2]string{consensusparse.NS: "cached-consensus", consensusparse.Microdesc: "cached-microdesc-consensus"}

// Consensus returns the text of the consensus now being published.
func (n *Network) Consensus(flavor consensusparse.Flavor) []byte {
	return slices.Clone(n.mirror.latest().text[flavor])
}

// Directory returns the microdesc consensus now being published, with its descriptors.
func (n *Network) Directory() (*consensusparse.Directory, error) {
	if n.life.Err() != nil {
		return nil, ErrClosed
	}
	c, err := consensusparse.ParseConsensus(n.Consensus(consensusparse.Microdesc))
	if err != nil {
		return nil, err
	}
	var added []*consensusparse.Descriptor
	if n.padding != nil {
		added, _, err = consensusparse.ParseMicrodescriptors(n.padding.microdescs(c.ValidAfter))
	}
	return consensusparse.NewDirectory(c, append(added, n.descriptors(consensusparse.Microdesc)...)), err
}

// descriptors returns what the authorities hold of the kind that a flavour lists.
func (n *Network) descriptors(flavor consensusparse.Flavor) []*consensusparse.Descriptor {
	file, parse := "cached-descriptors", consensusparse.ParseServerDescriptors
	if flavor == consensusparse.Microdesc {
		file, parse = "cached-microdescs", consensusparse.ParseMicrodescriptors
	}
	var all []*consensusparse.Descriptor
	for _, a := range n.authorities {
		// Tor may be in the middle of writing; the others then make up for it.
		found, _, _ := parse(a.cachedWithJournal(file))
		all = append(all, found...)
	}
	return all
}

// SetParams has the authorities vote for these consensus parameters in place of
// the earlier ones. It returns when every running relay serves the result, in
// about 15 seconds. A new client then sees it at once; for one that
// is running, see [Client.Sync].
func (n *Network) SetParams(ctx context.Context, params map[string]int32) error {
	if err := checkParams(params); err != nil {
		return err
	}
	n.changing.Lock()
	defer n.changing.Unlock()
	if n.life.Err() != nil {
		return ErrClosed
	}
	for _, a := range n.authorities {
		if err := errors.Join(a.configure(n.authorityTorrc(a, params)), a.reload()); err != nil {
			return err
		}
	}
	r, err := n.awaitRound(ctx, func(r *round) bool {
		items := slices.DeleteFunc(strings.Fields(field(r.voted[consensusparse.NS], "params")), func(item string) bool {
			return strings.HasPrefix(item, authoritiesParam+"=")
		})
		slices.Sort(items)
		return strings.Join(items, " ") == paramsLine(params)
	})
	if err != nil {
		return err
	}
	return n.awaitCaches(ctx, r)
}

// Publish applies edit to every consensus from now on, in place of any earlier
// Edit, and signs the result with the authorities' keys. This is how a network
// publishes what stock authorities would not. The edit sees the lines of
// Config.Scheme; nil ends the editing. Publish waits as [Network.SetParams] does.
func (n *Network) Publish(ctx context.Context, edit Edit) error {
	n.changing.Lock()
	defer n.changing.Unlock()
	m := n.mirror
	if _, err := n.rewrite(m.latest().voted, edit); err != nil {
		return err
	}
	m.mu.Lock()
	m.edit = edit
	m.edition++
	edition := m.edition
	m.mu.Unlock()
	r, err := n.awaitRound(ctx, func(r *round) bool { return r.edition == edition })
	if err != nil {
		return err
	}
	return n.awaitCaches(ctx, r)
}

// awaitRound waits for a round that shows a change, and records it as the one
// that clients must catch up with.
func (n *Network) awaitRound(ctx context.Context, shows func(*round) bool) (*round, error) {
	m := n.mirror
	var found *round
	err := n.await(ctx, func() error {
		m.mu.Lock()
		defer m.mu.Unlock()
		switch {
		case m.current != nil && shows(m.current):
			found, m.changed = m.current, m.current
		case m.refused != nil && m.refused.editErr != nil && m.refused.edition == m.edition:
			found = m.refused
		case m.withheld != nil:
			return m.withheld
		default:
			return errors.New("the authorities have not voted again yet")
		}
		return nil
	}, processes(n.relays)...)
	if err != nil {
		return nil, err
	}
	return found, found.editErr
}

// awaitCaches waits until every running relay and bridge can serve r.
func (n *Network) awaitCaches(ctx context.Context, r *round) error {
	behind := processes(n.caches())
	return n.await(ctx, func() error {
		for ; len(behind) > 0; behind = behind[1:] {
			if err := behind[0].lacks(r); err != nil && behind[0].current() != nil {
				return err
			}
		}
		return nil
	}, slices.Clone(behind)...)
}

func processes(servers []*server) []*process {
	list := make([]*process, len(servers))
	for i, s := range servers {
		list[i] = s.process
	}
	return list
}

// lacks returns nil if tor has cached round r or a later one, and the
// microdescriptors that go with it. Otherwise it says what is missing.
func (p *process) lacks(r *round) error {
	text := p.cached(cacheFiles[consensusparse.Microdesc])
	if text == nil && p.client { // as with UseMicrodescriptors 0
		text = p.cached(cacheFiles[consensusparse.NS])
	}
	if validAfter(text).Before(r.validAfter) {
		return fmt.Errorf("%s has not accepted the consensus of %s", p.name, r.validAfter.Format(time.TimeOnly))
	}
	c, err := consensusparse.ParseConsensus(text)
	if err != nil || c.Flavor != consensusparse.Microdesc {
		return nil //nolint:nilerr // tor has accepted it, and an Edit may mean to upset our parser
	}
	held, _, _ := consensusparse.ParseMicrodescriptors(p.cachedWithJournal("cached-microdescs"))
	if len(held) == 0 || slices.Contains(consensusparse.NewDirectory(c, held).Descriptors, nil) {
		return fmt.Errorf("%s lacks microdescriptors", p.name)
	}
	return nil
}

// readRound returns the round that an authority last published, or nil if it
// has none or is between writing the two flavours.
func readRound(authority *process) *round {
	r := &round{}
	for flavor, file := range cacheFiles {
		r.voted[flavor] = authority.cached(file)
	}
	r.validAfter = validAfter(r.voted[consensusparse.NS])
	if r.validAfter.IsZero() || !r.validAfter.Equal(validAfter(r.voted[consensusparse.Microdesc])) {
		return nil
	}
	return r
}

// checkRound returns an error unless r shows the network as configured.
func (n *Network) checkRound(r *round) error {
	authorities := len(n.authorities)
	for _, text := range r.voted {
		count := func(s string) int { return bytes.Count(text, []byte(s)) }
		if votes := count("\nvote-digest "); votes < authorities {
			return fmt.Errorf("only %d of %d authorities voted in time", votes, authorities)
		}
		if listed, all := count("\nr "), len(n.relays)+authorities; listed < all {
			return fmt.Errorf("the consensus lists only %d of %d relays", listed, all)
		}
		if count(" Unmeasured=1") > authorities {
			return errors.New("some relays are not yet known to every authority")
		}
	}
	return nil
}

// field returns the arguments of the first line with a keyword.
func field(document []byte, keyword string) string {
	_, rest, _ := bytes.Cut(document, []byte("\n"+keyword+" "))
	args, _, _ := bytes.Cut(rest, []byte("\n"))
	return string(args)
}

// validAfter returns the zero time for what is not a consensus.
func validAfter(consensus []byte) time.Time {
	t, _ := time.Parse(time.DateTime, field(consensus, "valid-after"))
	return t
}
