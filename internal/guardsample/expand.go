package guardsample

// A Census counts a sample's guards.
type Census struct {
	Sampled  int // all that take room (4.1)
	Filtered int // those that are listed, and allowed by the options (4.2)
	Usable   int // those of the filtered ones that may be reachable (4.2)
}

// Expand has add grow a sample until that is full: until it has as many sampled guards
// as the goal, or as many usable ones (4.1; entry_guards_expand_sample).
//
// Tor stops there, and so builds no circuit for weeks if all its guards are excluded
// or gone. Expand goes on until the goal's filtered guards are there too.
//
// add is told whether the sample is full. It returns the new census, or false if it
// has nothing to add.
func Expand(have, goal Census, add func(have Census, full bool) (Census, bool)) {
	for added := true; added; {
		full := have.Sampled >= goal.Sampled || have.Usable >= goal.Usable
		if full && have.Filtered >= goal.Filtered {
			return
		}
		have, added = add(have, full)
	}
}
