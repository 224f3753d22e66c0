# Every target works on debian.mod, an untracked copy of go.mod. It points bine
# and goptlib at Debian's packages where those are installed, and otherwise
# leaves them to the module proxy.

GOLANGCI_LINT ?= golangci-lint

# $(call debian,MODULE,PACKAGE) is the flag that replaces MODULE, or nothing.
debian = $(addprefix -replace=$1=,$(shell dpkg -L $2 2>/dev/null | grep '/$1$$'))
REPLACE = $(call debian,github.com/cretz/bine,golang-github-cretz-bine-dev) \
	$(call debian,git.torproject.org/pluggable-transports/goptlib.git,golang-goptlib-dev)

ENV = GOWORK=off GOFLAGS='$(shell go env GOFLAGS) -mod=mod -modfile=$(CURDIR)/debian.mod'

# debian.mod is made anew each time, since the packages may have come or gone.
.PHONY: build vet lint test clean debian.mod

build: debian.mod
	$(ENV) go build -o socks-client .

vet: debian.mod
	$(ENV) go vet ./...

lint: debian.mod
	$(ENV) $(GOLANGCI_LINT) run ./...

test: debian.mod
	$(ENV) go list -race -test -deps -export ./... >/dev/null
	$(ENV) ../../scripts/sealed.sh go test -race -parallel 8 -timeout 10m $(TESTFLAGS) ./...

# go.sum holds only what the main module's lacks.
debian.mod:
	@go mod edit -print $(REPLACE) go.mod >$@
	@cat go.sum ../../go.sum >debian.sum

clean:
	rm -f socks-client debian.mod debian.sum
