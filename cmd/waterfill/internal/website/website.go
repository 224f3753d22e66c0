// Package website serves pages of any size on loopback, for traffic through a
// private network. Call [Start]; the page /N holds N bytes.
package website

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// A Server is a running web server.
type Server struct {
	http *http.Server
	addr netip.AddrPort
	done chan struct{}
}

// Start serves on a free port of 127.0.0.1.
func Start() (*Server, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, fmt.Errorf("starting the web server: %w", err)
	}
	bound := l.Addr().(*net.TCPAddr).AddrPort()
	s := &Server{
		http: &http.Server{Handler: http.HandlerFunc(servePage), ReadHeaderTimeout: 5 * time.Minute},
		addr: netip.AddrPortFrom(bound.Addr().Unmap(), bound.Port()),
		done: make(chan struct{}),
	}
	go func() {
		defer close(s.done)
		_ = s.http.Serve(l) // ends with Close
	}()
	return s, nil
}

// Addr returns the address on which the server listens.
func (s *Server) Addr() netip.AddrPort { return s.addr }

// URL returns the address of the page that holds size bytes.
func (s *Server) URL(size int) string { return fmt.Sprintf("http://%s/%d", s.addr, size) }

// Close stops the server and cuts its connections.
func (s *Server) Close() error {
	err := s.http.Close()
	<-s.done
	return err
}

var filler = strings.Repeat("0123456789abcde\n", 2048)

func servePage(w http.ResponseWriter, r *http.Request) {
	size, err := strconv.ParseInt(strings.TrimPrefix(r.URL.Path, "/"), 10, 64)
	if err != nil || size < 0 {
		http.Error(w, "Ask for a number of bytes, such as /1024.", http.StatusNotFound)
		return
	}
	w.Header().Set("Content-Type", "text/plain")
	w.Header().Set("Content-Length", strconv.FormatInt(size, 10))
	for size > 0 {
		n, err := io.WriteString(w, filler[:min(size, int64(len(filler)))])
		if err != nil {
			return
		}
		size -= int64(n)
	}
}
