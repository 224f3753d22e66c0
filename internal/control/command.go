package control

import (
	"context"
	"fmt"
	"strings"
)

// checkWords refuses keys and names that tor would read as more than one.
func checkWords(words ...string) error {
	for _, w := range words {
		if w == "" || strings.ContainsFunc(w, func(r rune) bool { return r <= ' ' || r == '"' || r == '=' }) {
			return fmt.Errorf("%q is not a keyword", w)
		}
	}
	return nil
}

func (c *Conn) doWords(ctx context.Context, verb string, words ...string) (Reply, error) {
	if err := checkWords(words...); err != nil {
		return Reply{}, fmt.Errorf("%s: %w", verb, err)
	}
	reply, err := c.Do(ctx, strings.Join(append([]string{verb}, words...), " "))
	if err != nil {
		return Reply{}, fmt.Errorf("%s: %w", verb, err)
	}
	return reply, nil
}

// Info returns the value of a key in the reply to GETINFO, in either of the
// forms that tor uses.
func (r Reply) Info(key string) ([]byte, bool) {
	for _, line := range r.Lines {
		if value, ok := strings.CutPrefix(line.Text, key+"="); ok {
			if line.Data != nil {
				return line.Data, true
			}
			return []byte(value), true
		}
	}
	return nil, false
}

// GetDocument returns the value of a GETINFO key, byte for byte.
func (c *Conn) GetDocument(ctx context.Context, key string) ([]byte, error) {
	reply, err := c.doWords(ctx, "GETINFO", key)
	if err != nil {
		return nil, err
	}
	value, ok := reply.Info(key)
	if !ok {
		return nil, fmt.Errorf("%w: the reply to GETINFO lacks %s", ErrProtocol, key)
	}
	return value, nil
}

// GetInfo returns the value of a GETINFO key, without a final newline.
func (c *Conn) GetInfo(ctx context.Context, key string) (string, error) {
	value, err := c.GetDocument(ctx, key)
	return strings.TrimSuffix(string(value), "\n"), err
}

// Listeners returns the addresses of tor's listeners of one kind, such as
// "socks" or "control", in the form that [SplitAddr] reads.
func (c *Conn) Listeners(ctx context.Context, kind string) ([]string, error) {
	rest, err := c.GetInfo(ctx, "net/listeners/"+kind)
	var addrs []string
	for err == nil && rest != "" {
		var addr string
		if addr, rest, err = Unquote(rest); err == nil {
			addrs, rest = append(addrs, addr), strings.TrimLeft(rest, " ")
		}
	}
	return addrs, err
}

// Options maps the names of tor's options, as tor spells them, to their
// values. An option that is not set has none.
type Options map[string][]string

// Get returns the last value of an option, or "".
func (o Options) Get(name string) string {
	if values := o[name]; len(values) > 0 {
		return values[len(values)-1]
	}
	return ""
}

// ParseOptions reads the reply to GETCONF.
func ParseOptions(r Reply) (Options, error) {
	options := make(Options)
	for _, line := range r.Lines {
		name, value, _ := strings.Cut(line.Text, "=")
		if strings.HasPrefix(value, `"`) {
			var err error
			if value, _, err = Unquote(value); err != nil {
				return nil, err
			}
		}
		if value != "" {
			options[name] = append(options[name], value)
		}
	}
	return options, nil
}

// GetConf returns the values of some options.
func (c *Conn) GetConf(ctx context.Context, names ...string) (Options, error) {
	reply, err := c.doWords(ctx, "GETCONF", names...)
	if err != nil {
		return nil, err
	}
	return ParseOptions(reply)
}

// A Setting gives an option a value. An empty value clears the option.
type Setting struct{ Name, Value string }

// SetConf changes options, all or none.
func (c *Conn) SetConf(ctx context.Context, settings ...Setting) error {
	command := "SETCONF"
	for _, s := range settings {
		if err := checkWords(s.Name); err != nil {
			return fmt.Errorf("SETCONF: %w", err)
		}
		// Tor parses the decoded value again, as a line of a torrc.
		if strings.ContainsAny(s.Value, "\r\n\x00") {
			return fmt.Errorf("SETCONF: the value of %s is not one line of text", s.Name)
		}
		command += " " + s.Name
		if s.Value != "" {
			command += "=" + Quote(s.Value)
		}
	}
	if _, err := c.Do(ctx, command); err != nil {
		return fmt.Errorf("SETCONF: %w", err)
	}
	return nil
}

// SetEvents replaces the subscription to events.
func (c *Conn) SetEvents(ctx context.Context, types ...EventType) error {
	words := make([]string, len(types))
	for i, t := range types {
		words[i] = string(t)
	}
	_, err := c.doWords(ctx, "SETEVENTS", words...)
	return err
}

// Signal sends tor a signal, such as "NEWNYM" or "RELOAD".
func (c *Conn) Signal(ctx context.Context, name string) error {
	_, err := c.doWords(ctx, "SIGNAL", name)
	return err
}

// Circuits returns tor's circuits.
func (c *Conn) Circuits(ctx context.Context) ([]Circuit, error) {
	text, err := c.GetInfo(ctx, "circuit-status")
	return ParseCircuits(text), err
}

// ParseCircuits reads the value of circuit-status.
func ParseCircuits(text string) []Circuit { return parseLines(text, ParseCircuit) }

// Streams returns tor's streams, with only ID, Status, Circuit, Host and Port.
func (c *Conn) Streams(ctx context.Context) ([]Stream, error) {
	text, err := c.GetInfo(ctx, "stream-status")
	return parseLines(text, ParseStream), err
}

// parseLines leaves out what it cannot read, as an application can garble its stream's line.
func parseLines[T Circuit | Stream](text string, parse func(string) (T, error)) (all []T) {
	for line := range strings.Lines(text) {
		if item, err := parse(strings.TrimSuffix(line, "\n")); err == nil {
			all = append(all, item)
		}
	}
	return all
}
