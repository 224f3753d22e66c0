package guardsample

// A Claim is a guard's right to be primary. Lower ones win.
type Claim uint8

// The claims. All but the last are those of filtered guards.
const (
	Confirmed  Claim = iota
	WasPrimary       // is unconfirmed, and primary so far
	Usable
	Unreachable // tor would leave the place empty
	NoClaim
)

// AppendPrimary appends to list the n guards of a sample that have the best claims.
// The sample's order settles ties, and is the order of the result (4.4;
// entry_guards_update_primary).
func AppendPrimary[G any](list, sample []G, n int, claim func(G) Claim) []G {
	var places [NoClaim + 1]int
	for _, g := range sample {
		c := claim(g)
		places[c]++
		if places[Confirmed] == n {
			break // nothing outranks these
		}
	}
	places[NoClaim] = 0
	left, taken := n, 0
	for c := range NoClaim {
		places[c] = min(places[c], left)
		left -= places[c]
	}
	for _, g := range sample {
		if taken == n-left {
			break
		}
		if c := claim(g); places[c] > 0 {
			places[c]--
			taken++
			list = append(list, g)
		}
	}
	return list
}
