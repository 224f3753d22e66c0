// Package sitetest gives tests a web site to download from. The page /N holds N bytes.
package sitetest

import (
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strconv"
)

// A Site is a running web server.
type Site struct{ *httptest.Server }

// Start serves on addr, such as "[::1]:0".
func Start(addr string) (*Site, error) {
	l, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, err
	}
	page := func(w http.ResponseWriter, r *http.Request) {
		size, _ := strconv.Atoi(r.URL.Path[1:]) // any other page is empty
		w.Header().Set("Content-Length", strconv.Itoa(size))
		_, _ = w.Write(make([]byte, size)) // the client counts what arrives
	}
	s := &Site{&httptest.Server{Listener: l, Config: &http.Server{Handler: http.HandlerFunc(page)}}}
	s.Start()
	return s, nil
}

// Addr returns the address on which the site listens.
func (s *Site) Addr() netip.AddrPort { return netip.MustParseAddrPort(s.Listener.Addr().String()) }

// URL returns the address of the page that holds size bytes.
func (s *Site) URL(size int) string { return fmt.Sprint(s.Server.URL, "/", size) }
