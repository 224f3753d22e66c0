module github.com/waterfill/waterfill/examples/socks-client

go 1.26.0

require (
	git.torproject.org/pluggable-transports/goptlib.git v1.2.0
	github.com/cretz/bine v0.2.0
	github.com/waterfill/waterfill v0.0.0
	golang.org/x/net v0.64.0
)

// Leave this out of your own module.
replace github.com/waterfill/waterfill => ../..
