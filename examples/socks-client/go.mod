module github.com/waterfill/waterfill/examples/socks-client

go 1.26.0

require (
	git.torproject.org/pluggable-transports/goptlib.git v1.2.0
	github.com/cretz/bine v0.2.0
	github.com/waterfill/waterfill v0.0.0
	golang.org/x/net v0.64.0
)

require (
	golang.org/x/crypto v0.60.0 // indirect
	golang.org/x/sync v0.25.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
)

// Leave this out of your own module.
replace github.com/waterfill/waterfill => ../..
