package control

import (
	"fmt"
	"strings"
)

// Quote returns s as a quoted string that holds only printable ASCII.
func Quote(s string) string {
	b := append(make([]byte, 0, len(s)+2), '"')
	for i := range len(s) {
		switch c := s[i]; {
		case c == '"' || c == '\\':
			b = append(b, '\\', c)
		case c < ' ' || c > '~':
			b = fmt.Appendf(b, `\%03o`, c)
		default:
			b = append(b, c)
		}
	}
	return string(append(b, '"'))
}

// Unquote reads the quoted string at the start of s, and returns what follows.
func Unquote(s string) (value, rest string, err error) {
	if !strings.HasPrefix(s, `"`) {
		return "", "", fmt.Errorf("%w: expected a quoted string", ErrProtocol)
	}
	var b []byte
	for i := 1; i < len(s); i++ {
		c := s[i]
		if c == '"' {
			return string(b), s[i+1:], nil
		}
		if c == '\\' && i+1 < len(s) {
			var n int
			c, n = unescape(s[i+1:])
			i += n
		}
		b = append(b, c)
	}
	return "", "", fmt.Errorf("%w: a quoted string does not end", ErrProtocol)
}

// unescape decodes what follows a backslash, and returns its length.
func unescape(s string) (c byte, n int) {
	for ; n < min(3, len(s)) && '0' <= s[n] && s[n] <= '7'; n++ {
		c = c<<3 | (s[n] - '0')
	}
	if n > 0 {
		return c, n
	}
	if i := strings.IndexByte("nrt", s[0]); i >= 0 {
		return "\n\r\t"[i], 1
	}
	return s[0], 1
}

// ParseFields returns the KEY=value words of s, with quoted values decoded.
// Other words are skipped. Of two values for a key the later one wins.
func ParseFields(s string) (map[string]string, error) {
	fields := make(map[string]string)
	for s != "" {
		word, rest, _ := strings.Cut(s, " ")
		key, value, ok := strings.Cut(word, "=")
		if strings.HasPrefix(value, `"`) {
			var err error
			if value, rest, err = Unquote(s[len(key)+1:]); err != nil {
				return nil, err
			}
		}
		if ok {
			fields[key] = value
		}
		s = rest
	}
	return fields, nil
}
