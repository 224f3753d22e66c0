package consensusparse

import "crypto/sha256"

// ParseMicrodescriptors reads any number of microdescriptors, as in tor's
// cached-microdescs or the reply to "GETINFO md/all". A bad one costs only
// itself, and is reported in skipped. The error is for input that is too
// large or is something else altogether.
func ParseMicrodescriptors(data []byte) (descriptors []*Descriptor, skipped []*ParseError, err error) {
	return parseMicrodescriptors(whole(data))
}

func parseMicrodescriptors(file pieces) (descriptors []*Descriptor, skipped []*ParseError, err error) {
	var p microdescParser
	skipped, err = parseEach(file, format{"microdescriptors", "onion-key", MaxDescriptorsSize}, func(s *scanner) error {
		d := new(Descriptor)
		if err := p.parse(s, d); err != nil {
			return err
		}
		descriptors = append(descriptors, d)
		return nil
	})
	if err != nil {
		return nil, nil, err
	}
	return descriptors, skipped, nil
}

type microdescParser struct {
	descriptorParser
	familyIDs memo[[]FamilyID]
}

var microdescKeywords = []string{"ntor-onion-key", "family", "family-ids", "p", "p6"}

func (p *microdescParser) parse(s *scanner, d *Descriptor) error {
	d.Digest = sha256.Sum256(s.text)
	return s.items(&seen{keywords: microdescKeywords}, func() (err error) {
		switch string(s.keyword) {
		case "ntor-onion-key":
			err = d.readNtorKey(s.args)
		case "id":
			if kind, key := cutWord(s.args); string(kind) == "ed25519" {
				err = d.readEd25519(key)
			}
		case "family":
			d.Family = p.family(s.args, false)
		case "family-ids":
			d.FamilyIDs, err = p.familyIDs.get(s.args, p.parseFamilyIDs)
		case "p":
			d.Policy = p.summary(s.args)
		case "p6":
			d.PolicyIPv6 = p.summary(s.args)
		}
		return err
	})
}

func (p *microdescParser) parseFamilyIDs(args []byte) ([]FamilyID, error) {
	var ids []FamilyID
	for word := range words(args) {
		ids = append(ids, FamilyID(p.strings.string(word)))
	}
	return ids, nil
}
