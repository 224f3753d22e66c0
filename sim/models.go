package sim

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// ParseUser returns one of TorPS's user models:
//
//   - "simple=N": a stream to port 80 every N seconds; "simple" is "simple=600"
//   - "typical": mail, documents, Facebook and web search, 376 streams a day
//   - "best", "worst": the same, all to port 443 or to port 6523
//   - "irc": 27 streams to port 6697, Monday to Friday
//   - "bittorrent": 3,384 streams to 118 ports, Saturday and Sunday
//
// The sessions have the times, lengths and stream counts of TorPS's recorded
// traces. Within a session the streams are evenly spaced, and their addresses
// and the BitTorrent ports are made up.
func ParseUser(model string) (User, error) {
	switch model {
	case "simple":
		return simpleUser(defaultInterval), nil
	case "typical":
		return typicalUser(0), nil
	case "best":
		return typicalUser(443), nil
	case "worst":
		return typicalUser(6523), nil
	case "irc":
		return ircUser(), nil
	case "bittorrent":
		return bittorrentUser(), nil
	}
	arg, ok := strings.CutPrefix(model, "simple=")
	if !ok {
		return User{}, fmt.Errorf("unknown user model %q: want simple=N, typical, irc, bittorrent, best or worst", model)
	}
	seconds, err := strconv.ParseInt(arg, 10, 32)
	if err != nil || seconds < 1 {
		return User{}, fmt.Errorf("user model %q: want a whole number of seconds, at least 1", model)
	}
	return simpleUser(time.Duration(seconds) * time.Second), nil
}

const defaultInterval = 600 * time.Second

func simpleUser(every time.Duration) User {
	// TorPS's destination, which scripts that map paths to ASes expect.
	addr := netip.AddrFrom4([4]byte{74, 125, 131, 105})
	return User{visits: []Visit{{Addr: addr, Port: 80}}, period: every}
}

// madeUpAddr returns the nth address of 198.18.0.0/15, which nobody owns.
func madeUpAddr(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 18, byte(n / 250), byte(n%250 + 1)})
}

// spread returns the time of the ith of n streams in a session.
func spread(i, n int, length time.Duration) time.Duration {
	return (length * time.Duration(i) / time.Duration(n-1)).Truncate(time.Second)
}

// typicalUser sends every stream to the given port, unless that is 0.
func typicalUser(port uint16) User {
	sessions := []struct {
		start, length                time.Duration
		http, https, addrs, repeated int
	}{
		{9 * time.Hour, 1262 * time.Second, 23, 17, 34, 1},   // mail and chat
		{12 * time.Hour, 1219 * time.Second, 1, 16, 15, 1},   // calendar and documents
		{15 * time.Hour, 1359 * time.Second, 2, 41, 37, 1},   // Facebook
		{18 * time.Hour, 1401 * time.Second, 67, 71, 119, 2}, // web search
	}
	u := User{period: day, calendar: true}
	firstAddr := 0
	for _, s := range sessions {
		n := s.http + s.https
		for round := range s.repeated {
			start := s.start + time.Duration(round)*s.length
			for i := range n {
				v := Visit{At: start + spread(i, n, s.length), Addr: madeUpAddr(firstAddr + i%s.addrs), Port: 443}
				switch {
				case port != 0:
					v.Port = port
				case i*s.http%n < s.http: // true for s.http of the n, evenly spaced
					v.Port = 80
				}
				u.visits = append(u.visits, v)
			}
		}
		firstAddr += s.addrs
	}
	return u
}

func ircUser() User {
	u := User{period: week, calendar: true}
	for weekday := range 5 {
		for i := range 27 {
			at := time.Duration(weekday)*day + 8*time.Hour + time.Duration(i)*20*time.Minute
			u.visits = append(u.visits, Visit{At: at, Addr: madeUpAddr(0), Port: 6697})
		}
	}
	return u
}

func bittorrentUser() User {
	const streams, distinctPorts, length = 188, 118, 1299 * time.Second
	// Trackers and the clients' default ports, some of which tor's default exit
	// policy refuses; then peers on ports from all over the upper range.
	ports := []uint16{80, 6969, 6881, 6882, 6889, 6890, 51413}
	for i := 0; len(ports) < distinctPorts; i++ {
		ports = append(ports, uint16(10007+499*i))
	}
	u := User{period: week, calendar: true}
	for _, midnight := range []time.Duration{5 * day, 6 * day} {
		for round := range 18 {
			for i := range streams {
				at := midnight + time.Duration(round)*length + spread(i, streams, length)
				u.visits = append(u.visits, Visit{At: at, Addr: madeUpAddr(i), Port: ports[i%distinctPorts]})
			}
		}
	}
	return u
}
