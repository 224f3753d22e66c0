package onionoo

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
)

// lastVersion is the latest major version of the protocol that we know.
const lastVersion = 8

var errNotDetails = errors.New(`not an Onionoo "details" document`)

// Read reads a document one relay at a time: the families of today's network
// take 26 MB to write, since each member lists all the others.
func Read(r io.Reader) (*Details, error) {
	p := parser{
		Details:  &Details{relays: map[cp.Fingerprint]*relay{}, asNames: map[string]string{}},
		json:     json.NewDecoder(r),
		families: map[string][]cp.FamilyMember{},
	}
	err := p.document()
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		err = fmt.Errorf("bad JSON after byte %d: %w", p.json.InputOffset(), syntax)
	} else if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("the document is cut off")
	}
	if err == nil {
		err = p.review()
	}
	if err != nil {
		return nil, err
	}
	return p.Details, nil
}

type parser struct {
	*Details
	json *json.Decoder
	// families has each distinct list once, under its text and under its members'
	// bytes. The selector takes far less time over lists that share a slice.
	families map[string][]cp.FamilyMember
}

func (p *parser) document() error {
	first, err := p.json.Token()
	_, syntax := errors.AsType[*json.SyntaxError](err)
	switch {
	case errors.Is(err, io.EOF):
		return errors.New("the file is empty")
	case syntax, err == nil && first != json.Delim('{'):
		return fmt.Errorf("%w: it is no JSON object", errNotDetails)
	case err != nil:
		return err
	}
	for p.json.More() {
		key, err := p.json.Token()
		if err != nil {
			return err
		}
		switch key {
		case "relays":
			err = p.list()
		case "relays_published":
			err = p.text("relays_published", "a time such as 2026-01-31 23:00:00", func(s string) (err error) {
				p.Published, err = time.Parse(time.DateTime, strings.Replace(strings.TrimSuffix(s, "Z"), "T", " ", 1))
				return err
			})
		case "version":
			err = p.text("version", "a number such as 8.0", p.version)
		default:
			err = p.json.Decode(new(json.RawMessage))
		}
		if err != nil {
			return err
		}
	}
	if _, err := p.json.Token(); err != nil {
		return err
	}
	// Reading to the end also has a decompressor check its sum.
	_, err = p.json.Token()
	if _, syntax := errors.AsType[*json.SyntaxError](err); err == nil || syntax {
		return errors.New("more text follows the document")
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func (p *parser) text(key, want string, use func(string) error) error {
	var value json.RawMessage
	if err := p.json.Decode(&value); err != nil {
		return err
	}
	var s string
	if json.Unmarshal(value, &s) != nil || use(s) != nil {
		return fmt.Errorf("%s is %.40q: want %s, in quotes", key, bytes.Trim(value, `"`), want)
	}
	return nil
}

func (p *parser) version(s string) error {
	first, _, _ := strings.Cut(s, ".")
	major, err := strconv.Atoi(first)
	if major > lastVersion {
		p.Warnings = append(p.Warnings, fmt.Sprintf("it is of protocol version %d, and its fields are read as in version %d", major, lastVersion))
	}
	return err
}

func (p *parser) list() error {
	if open, err := p.json.Token(); err != nil {
		return err
	} else if open != json.Delim('[') {
		return fmt.Errorf("%w: relays is not a list", errNotDetails)
	}
	for n := 1; p.json.More(); n++ {
		var e entry
		err := p.json.Decode(&e)
		if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
			err = fmt.Errorf("%s must not be a JSON %s", cmp.Or(wrong.Field, "it"), wrong.Value)
		} else if err == nil {
			err = p.add(&e)
		}
		if err != nil {
			return fmt.Errorf("relay %d: %w", n, err)
		}
	}
	_, err := p.json.Token()
	return err
}

// An entry is the fields of a relay that we use.
type entry struct {
	Fingerprint string          `json:"fingerprint"`
	Family      json.RawMessage `json:"effective_family"`
	Policy      *summary        `json:"exit_policy_summary"`
	PolicyIPv6  *summary        `json:"exit_policy_v6_summary"`
	AS          string          `json:"as"`
	OldAS       string          `json:"as_number"` // before version 6.2
	ASName      string          `json:"as_name"`
	Country     string          `json:"country"`
}

var (
	asLabel     = regexp.MustCompile(`^(AS\d{1,10})?$`)
	countryCode = regexp.MustCompile(`^([a-z0-9]{2})?$`)
)

func (p *parser) add(e *entry) error {
	if e.Fingerprint == "" {
		return fmt.Errorf("it has no fingerprint, so this is %w, or was fetched without that field", errNotDetails)
	}
	id, err := cp.ParseFingerprint(e.Fingerprint)
	if err != nil {
		return err
	}
	r := &relay{as: cmp.Or(e.AS, e.OldAS), country: strings.ToLower(e.Country)}
	// These are the protocol's names for a place that is not known.
	if r.as == "AS0" {
		r.as = ""
	}
	if r.country == "xz" {
		r.country = ""
	}
	switch {
	case p.relays[id] != nil:
		return fmt.Errorf("%v is listed twice", id)
	case !asLabel.MatchString(r.as):
		return fmt.Errorf("%.40q is not an AS number, such as AS64500", r.as)
	case !countryCode.MatchString(r.country):
		return fmt.Errorf("%.40q is not a two-letter country code", r.country)
	}
	if r.family, err = p.family(id, e.Family); err != nil {
		return fmt.Errorf("effective_family: %w", err)
	}
	if r.policy, err = e.Policy.parse(); err != nil {
		return fmt.Errorf("exit_policy_summary: %w", err)
	}
	if r.policyIPv6, err = e.PolicyIPv6.parse(); err != nil {
		return fmt.Errorf("exit_policy_v6_summary: %w", err)
	}
	if p.relays[id] = r; r.as != "" && e.ASName != "" {
		p.asNames[r.as] = e.ASName
	}
	return nil
}

// family returns a list's members in order. Before version 5.1 a relay was not
// always on its own list, and before 5.0 each member began with "$".
func (p *parser) family(self cp.Fingerprint, text json.RawMessage) ([]cp.FamilyMember, error) {
	if len(text) == 0 || string(text) == "null" {
		return nil, nil
	}
	if members, seen := p.families[string(text)]; seen && slices.Contains(members, cp.FamilyMember{Identity: self}) {
		return members, nil
	}
	var ids []cp.Fingerprint
	err := json.Unmarshal(text, &ids)
	if _, wrong := errors.AsType[*json.UnmarshalTypeError](err); wrong {
		return nil, errors.New("not a list of fingerprints")
	} else if err != nil {
		return nil, err
	}
	listsSelf := slices.Contains(ids, self)
	ids = append(ids, self)
	slices.SortFunc(ids, func(a, b cp.Fingerprint) int { return bytes.Compare(a[:], b[:]) })
	key, members := []byte{0}, []cp.FamilyMember(nil) // no JSON begins with a zero
	for _, id := range slices.Compact(ids) {
		key, members = append(key, id[:]...), append(members, cp.FamilyMember{Identity: id})
	}
	if shared, seen := p.families[string(key)]; seen {
		members = shared
	} else {
		p.families[string(key)] = members
	}
	if listsSelf {
		p.families[string(text)] = members
	}
	return members, nil
}

// A summary is the ports that a relay accepts, or else those that it rejects.
type summary struct{ Accept, Reject []string }

var portRange = regexp.MustCompile(`^\d{1,5}(-\d{1,5})?$`)

func (s *summary) parse() (*cp.Policy, error) {
	if s == nil {
		return nil, nil
	}
	verb, ports := "accept ", s.Accept
	if len(ports) == 0 {
		verb, ports = "reject ", s.Reject
	}
	if len(ports) == 0 || len(s.Accept) > 0 && len(s.Reject) > 0 {
		return nil, errors.New(`want ports under either "accept" or "reject"`)
	}
	// The parser of descriptors would pass over a word, as tor does.
	for _, item := range ports {
		if !portRange.MatchString(item) {
			return nil, fmt.Errorf("%.40q is not a port or a range of ports", item)
		}
	}
	policy, err := cp.ParsePolicy(verb + strings.Join(ports, ","))
	return &policy, err
}

// review owns up to the fields that are missing, as after a request with "fields".
func (p *parser) review() error {
	var families, policies, ases, countries bool
	guessed := 0
	for _, r := range p.relays {
		families, policies = families || r.family != nil, policies || r.policy != nil
		ases, countries = ases || r.as != "", countries || r.country != ""
		if r.family != nil && r.policy == nil {
			guessed++
		}
	}
	switch {
	case p.Published.IsZero():
		return fmt.Errorf("%w: it lacks relays_published", errNotDetails)
	case len(p.relays) == 0:
		return errors.New("the document lists no relay")
	case !families && !policies && !ases && !countries:
		return fmt.Errorf("%w: no relay has a family, an exit policy, an AS or a country", errNotDetails)
	}
	for _, field := range []struct {
		key     string
		present bool
	}{{"effective_family", families}, {"as", ases}, {"country", countries}} {
		if !field.present {
			p.Warnings = append(p.Warnings, fmt.Sprintf("no relay has the field %q", field.key))
		}
	}
	if guessed > 0 {
		p.Warnings = append(p.Warnings, fmt.Sprintf(`%d of its %d relays lack "exit_policy_summary"; where the consensus does too, the Exit flag stands in for it`, guessed, len(p.relays)))
	}
	return nil
}
