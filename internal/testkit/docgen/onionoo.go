package docgen

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Onionoo returns Onionoo's details document for the network. A relay's AS has
// the number of the first byte of its address, and its country is "de".
func (n Network) Onionoo() []byte {
	n = n.filled()
	quoted := func(items []string) string { return `["` + strings.Join(items, `","`) + `"]` }
	summary := func(policy string) string {
		verb, ports, _ := strings.Cut(policy, " ")
		return fmt.Sprintf("{%q:%s}", verb, quoted(strings.Split(ports, ",")))
	}
	var entries []string
	for i := range n.Relays {
		r := &n.Relays[i]
		var family []string
		for j := range n.Relays {
			if other := &n.Relays[j]; i == j || r.related(other) {
				family = append(family, fingerprint(other.Identity))
			}
		}
		as, _, _ := strings.Cut(r.Addr, ".")
		entry := fmt.Sprintf(`{"nickname":%q,"fingerprint":%q,"country":"de","as":"AS%s","as_name":"Network %[3]s","exit_policy_summary":%s,"effective_family":%s`,
			r.Nickname, fingerprint(r.Identity), as, summary(r.Policy), quoted(family))
		if r.PolicyIPv6 != "" {
			entry += `,"exit_policy_v6_summary":` + summary(r.PolicyIPv6)
		}
		entries = append(entries, entry+"}")
	}
	return fmt.Appendf(nil, "{\"version\":\"8.0\",\n\"relays_published\":%q,\n\"relays\":[\n%s\n],\n\"bridges_published\":%[1]q,\n\"bridges\":[\n]}\n",
		n.ValidAfter.Format(time.DateTime), strings.Join(entries, ",\n"))
}

func (r *Relay) related(other *Relay) bool {
	if slices.ContainsFunc(r.FamilyIDs, func(id string) bool { return slices.Contains(other.FamilyIDs, id) }) {
		return true
	}
	return len(r.Family) > 0 && len(other.Family) > 0 &&
		slices.Contains(r.Family, "$"+fingerprint(other.Identity)) && slices.Contains(other.Family, "$"+fingerprint(r.Identity))
}
