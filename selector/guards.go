package selector

// Guards are a client's first hops.
type Guards struct{}

// NewGuards returns guards that live in memory.
func NewGuards() *Guards { return new(Guards) }

type attempt struct{}

// PickGuard implements GuardPicker.
func (g *Guards) PickGuard(c GuardChoice) (*Relay, error) { return NewClient.PickGuard(c) }

func (g *Guards) pick(c GuardChoice) (*Relay, attempt, error) {
	r, err := g.PickGuard(c)
	return r, attempt{}, err
}

// Abandon reports that the path will not be used.
func (p Path) Abandon() {}
