// Package archive reads directory documents as people have them: in files,
// folders, tor data directories, tar and zip archives and pipes, compressed or not.
//
// Call [Inputs.Newest] for one consensus, or [Inputs.Each] for all of them in
// order of time. Both join a consensus with whatever descriptors the inputs
// hold, in memory that does not depend on the size of the inputs.
package archive

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// Inputs says what to read. Each path is a file, a folder or "-".
type Inputs struct {
	Paths []string
	// Auxiliary paths give descriptors and certificates. Their consensuses are ignored.
	Auxiliary []string
	Stdin     io.Reader
	// Period is when the consensuses must have become valid. The others are not there for us.
	Period Period

	Warn     func(message string)   // optional; told of what was skipped
	Progress func(fraction float64) // optional; told how much is done, from 0 to 1

	limits limits // zero means defaultLimits
}

// Counts says how many documents of each kind the inputs hold.
type Counts struct {
	Consensuses, Microdescriptors, ServerDescriptors, Certificates int
	// Skipped counts the descriptors and certificates that could not be read.
	Skipped int
}

// Contents is the newest consensus of the inputs, and what lay around it.
type Contents struct {
	Directory *consensusparse.Directory // nil if there is no consensus
	Name      string                    // of its file, and member in an archive
	Text      []byte                    // as it was found, but decompressed and in UTF-8
	Counts
}

// Newest returns the consensus with the latest valid-after time: of two flavours,
// the one whose relays are better known. It fails if there is none.
func (in Inputs) Newest(ctx context.Context) (*Contents, error) { return in.survey(ctx, true) }

// Survey is Newest, but is content with descriptors or certificates alone.
func (in Inputs) Survey(ctx context.Context) (*Contents, error) { return in.survey(ctx, false) }

func (in Inputs) survey(ctx context.Context, needsConsensus bool) (*Contents, error) {
	r, sources, err := in.start()
	if err != nil {
		return nil, err
	}
	defer r.close()
	var rivals []rival
	var texts [][]byte
	var span Period
	for i := range sources {
		err := r.read(ctx, &sources[i], 1, func(c consensus, d document) error {
			if c.validAfter.After(span.To) {
				rivals, texts = nil, nil
			}
			span = span.including(c.validAfter)
			if c.validAfter.Equal(span.To) && !slices.ContainsFunc(rivals, func(r rival) bool { return r.microdesc == c.microdesc }) {
				rivals, texts = append(rivals, rival{consensus: c}), append(texts, bytes.Clone(d.text))
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	contents := &Contents{Counts: r.counts}
	if rivals == nil {
		if needsConsensus || r.counts == (Counts{Skipped: r.counts.Skipped}) || in.Period != (Period{}) {
			return nil, r.noConsensus()
		}
		return contents, nil
	}
	for i := range rivals {
		if rivals[i].parsed, err = rivals[i].parse(texts[i]); err != nil {
			return nil, err
		}
	}
	best, dir, err := r.choose(rivals)
	if err != nil {
		return nil, err
	}
	contents.Directory, contents.Name, contents.Text = dir, rivals[best].name, texts[best]
	if r.counts.Consensuses > len(rivals) {
		r.warnf("of %d consensuses, only the newest is used: %s", r.counts.Consensuses, contents.Name)
	}
	r.checkMatch()
	return contents, nil
}

func (r *reading) noConsensus() error {
	names := make([]string, len(r.Paths))
	for i, path := range r.Paths {
		names[i] = (&source{path: path}).name()
	}
	var only string
	switch n := r.counts; {
	case r.outside != Period{}:
		only = fmt.Sprintf(" in that period, only from %s to %s", r.outside.From.Format(time.DateTime), r.outside.To.Format(time.DateTime))
	case r.Period != Period{}:
		only = " in that period"
	case n.Microdescriptors+n.ServerDescriptors > 0:
		only = ", only descriptors"
	case n.Certificates > 0:
		only = ", only key certificates"
	}
	return fmt.Errorf("%s: found no consensus%s", strings.Join(names, ", "), only)
}

// A consensus is what is known of one before it is parsed.
type consensus struct {
	header
	name string
	line int
}

// A reading is one pass over the inputs.
type reading struct {
	Inputs
	splitter     splitter
	descriptors  store
	certificates []*consensusparse.Certificate
	counts       Counts
	matched      bool // some relay has had a descriptor

	outside     Period // of the consensuses that the period leaves out
	strays      int    // files that hold nothing for us
	total, done float64
}

func (in Inputs) start() (*reading, []source, error) {
	if in.limits == (limits{}) {
		in.limits = defaultLimits
	}
	r := &reading{Inputs: in}
	var sources []source
	piped := false
	for i, path := range slices.Concat(in.Auxiliary, in.Paths) {
		if path == "-" {
			if piped {
				return nil, nil, errors.New(`standard input ("-") can be read only once`)
			}
			piped = true
		}
		found, err := r.list(path)
		if err != nil {
			return nil, nil, err
		}
		for _, s := range found {
			if s.auxiliary = i < len(in.Auxiliary); in.Period.misses(&s) {
				continue
			}
			r.total += float64(s.size)
			sources = append(sources, s)
		}
	}
	return r, sources, nil
}

// maxWarnings is how many faults of a kind are told one by one.
const maxWarnings = 3

func (r *reading) close() {
	r.descriptors.clear()
	if n := r.counts.Skipped; n > maxWarnings {
		r.warnf("skipped %d descriptors or certificates in all", n)
	}
	if r.strays > maxWarnings {
		r.warnf("passed over %d files in all", r.strays)
	}
}

func (r *reading) warnf(format string, args ...any) {
	if r.Warn != nil {
		r.Warn(fmt.Sprintf(format, args...))
	}
}

func (r *reading) passOver(why error) {
	if r.strays++; r.strays <= maxWarnings {
		r.warnf("passed over %v", why)
	}
}

// advance counts work, in bytes of input.
func (r *reading) advance(work float64) {
	if r.done += work; r.Progress != nil && r.total > 0 {
		r.Progress(min(r.done/r.total, 1))
	}
}

// read keeps the descriptors and certificates of s, and hands its consensuses
// to found. Reading is the given share of all the work that s causes.
func (r *reading) read(ctx context.Context, s *source, share float64, found func(consensus, document) error) error {
	tick := func(n int64) {
		if s.size > 0 {
			r.advance(share * float64(n))
		}
	}
	before := r.counts
	w := walker{expansion: expansion{limits: r.limits}, splitter: &r.splitter, ctx: ctx, tick: tick, passOver: r.passOver}
	w.visit = func(d document) (bool, error) { return r.sort(s, d, found) }
	err := w.walk(s, r.Stdin)
	// Tor leaves an empty journal, which a wildcard will match.
	if err == nil && s.auxiliary && s.named && s.size > 0 && r.counts == before {
		return fmt.Errorf("%s: found no descriptors or key certificates", s.name())
	}
	return err
}

// sort sends one document of s where it belongs, and reports whether it is of a kind that we read.
func (r *reading) sort(s *source, d document, found func(consensus, document) error) (bool, error) {
	switch {
	case d.kind == certificate:
		r.addCertificate(d)
		return true, nil
	case d.kind == microdescriptor || d.kind == serverDescriptor:
		return true, r.addDescriptor(d)
	case d.kind == unknown && len(bytes.TrimSpace(d.text)) == 0 && (!d.expected || s.auxiliary):
		return true, nil // such as the journal that tor has just emptied
	case d.kind == unknown && s.auxiliary && s.named && d.expected:
		return false, notAuxiliary(d)
	case d.kind == status && s.auxiliary:
		return true, nil
	}
	c := consensus{readHeader(d.text), d.name, d.line}
	switch foreign := d.kind == unknown || c.foreign; {
	case foreign && (!d.expected || s.auxiliary):
		return false, nil
	case foreign || c.validAfter.IsZero():
		// The parser knows best what is wrong, if anything is.
		parsed, err := c.parse(d.text)
		if err != nil {
			return false, err
		}
		c.header = header{validAfter: parsed.ValidAfter, microdesc: parsed.Flavor == consensusparse.Microdesc}
	}
	if !r.Period.holds(c.validAfter) {
		r.outside = r.outside.including(c.validAfter)
		return true, nil
	}
	r.counts.Consensuses++
	return true, found(c, d)
}

func notAuxiliary(d document) error {
	line, _, _ := bytes.Cut(bytes.TrimSpace(d.text), []byte("\n"))
	return fmt.Errorf("%s: want descriptors or key certificates, found %.60q", d.name, line)
}

func (c consensus) parse(text []byte) (*consensusparse.Consensus, error) {
	parsed, err := consensusparse.ParseConsensus(text)
	return parsed, locate(err, c.name, c.line)
}

// locate turns a position in a document into one in the file where it begins at line.
func locate(err error, name string, line int) error {
	if e, ok := errors.AsType[*consensusparse.ParseError](err); ok {
		e.File = name
		if e.Line > 0 {
			e.Line += line - 1
		}
	}
	return err
}

// only returns the one document that a parser found in d, or else warns.
func only[T any](r *reading, d document, parse func([]byte) ([]*T, []*consensusparse.ParseError, error)) *T {
	found, skipped, err := parse(d.text)
	if len(found) > 0 {
		return found[0]
	}
	if len(skipped) > 0 {
		err = skipped[0]
	}
	if r.counts.Skipped++; r.counts.Skipped <= maxWarnings {
		r.warnf("skipped a %s: %v", keywords[d.kind].name, locate(err, d.name, d.line))
	}
	return nil
}

// maxCertificates is a hundred times what all authorities have ever issued.
const maxCertificates = 100_000

func (r *reading) addCertificate(d document) {
	if len(r.certificates) == maxCertificates {
		r.counts.Skipped++
	} else if c := only(r, d, consensusparse.ParseCertificates); c != nil {
		r.certificates = append(r.certificates, c)
		r.counts.Certificates++
	}
}

func (r *reading) addDescriptor(d document) error {
	parse, count := consensusparse.ParseMicrodescriptors, &r.counts.Microdescriptors
	if d.kind == serverDescriptor {
		parse, count = consensusparse.ParseServerDescriptors, &r.counts.ServerDescriptors
	}
	descriptor := only(r, d, parse)
	if descriptor == nil {
		return nil
	}
	*count++
	return r.descriptors.add(descriptor.Digest, d.text)
}

// checkMatch speaks up about descriptors that were all in vain.
func (r *reading) checkMatch() {
	if n := r.counts.Microdescriptors + r.counts.ServerDescriptors; n > 0 && !r.matched {
		r.warnf("none of the %d descriptors belongs to a listed relay: an ns consensus needs server descriptors of its time, and a microdesc one microdescriptors", n)
	}
}
