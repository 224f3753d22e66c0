package testnet

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"golang.org/x/net/dns/dnsmessage"
)

// AddHost makes a name resolve, at the exits only, to the given addresses, and
// those addresses back to the name. Other names do not exist. Exits remember
// answers and failures for minutes, so add a name before its first use.
func (n *Network) AddHost(name string, addrs ...netip.Addr) {
	r := n.resolver
	r.mu.Lock()
	defer r.mu.Unlock()
	name = canonicalName(name)
	for _, addr := range addrs {
		r.hosts[name] = append(r.hosts[name], addr.Unmap())
		r.names[reverseName(addr.Unmap())] = name
	}
}

// Lookups returns how many queries for a name the exits have sent.
func (n *Network) Lookups(name string) int {
	n.resolver.mu.Lock()
	defer n.resolver.mu.Unlock()
	return n.resolver.lookups[canonicalName(name)]
}

// A resolver is the exits' name server. It never asks another.
type resolver struct {
	conn net.PacketConn

	mu      sync.Mutex
	hosts   map[string][]netip.Addr
	names   map[string]string // by reverseName
	lookups map[string]int
}

func newResolver() (*resolver, error) {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	return &resolver{conn: conn, hosts: map[string][]netip.Addr{}, names: map[string]string{}, lookups: map[string]int{}}, err
}

// serve answers queries until the connection is closed.
func (r *resolver) serve() {
	buf := make([]byte, 1500)
	for {
		size, from, err := r.conn.ReadFrom(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		var query dnsmessage.Message
		if err != nil || query.Unpack(buf[:size]) != nil || len(query.Questions) != 1 {
			continue
		}
		if reply, err := r.answer(query.ID, query.Questions[0]).Pack(); err == nil {
			_, _ = r.conn.WriteTo(reply, from) // the exit asks again
		}
	}
}

func (r *resolver) answer(id uint16, q dnsmessage.Question) *dnsmessage.Message {
	r.mu.Lock()
	defer r.mu.Unlock()
	reply := &dnsmessage.Message{
		Header:    dnsmessage.Header{ID: id, Response: true, Authoritative: true, RecursionDesired: true, RecursionAvailable: true},
		Questions: []dnsmessage.Question{q}, // as asked: tor checks its random capitals
	}
	add := func(body dnsmessage.ResourceBody) {
		header := dnsmessage.ResourceHeader{Name: q.Name, Class: dnsmessage.ClassINET, TTL: 60}
		reply.Answers = append(reply.Answers, dnsmessage.Resource{Header: header, Body: body})
	}
	name := canonicalName(q.Name.String())
	r.lookups[name]++
	addrs, known := r.hosts[name]
	for _, addr := range addrs {
		switch {
		case q.Type == dnsmessage.TypeA && addr.Is4():
			add(&dnsmessage.AResource{A: addr.As4()})
		case q.Type == dnsmessage.TypeAAAA && addr.Is6():
			add(&dnsmessage.AAAAResource{AAAA: addr.As16()})
		}
	}
	if host, ok := r.names[name]; ok && q.Type == dnsmessage.TypePTR {
		if target, err := dnsmessage.NewName(host); err == nil {
			add(&dnsmessage.PTRResource{PTR: target})
			known = true
		}
	}
	if !known {
		reply.RCode = dnsmessage.RCodeNameError
	}
	return reply
}

func canonicalName(name string) string { return strings.ToLower(strings.TrimSuffix(name, ".")) + "." }

func reverseName(addr netip.Addr) string {
	var name strings.Builder
	for _, b := range slices.Backward(addr.AsSlice()) {
		if addr.Is4() {
			fmt.Fprintf(&name, "%d.", b)
		} else {
			fmt.Fprintf(&name, "%x.%x.", b&15, b>>4)
		}
	}
	if addr.Is4() {
		return name.String() + "in-addr.arpa."
	}
	return name.String() + "ip6.arpa."
}
