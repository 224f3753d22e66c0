# "make demo" and the tests install what they lack; the rest need only Go.

export PATH := $(PATH):/usr/local/go/bin

EXAMPLE       := examples/socks-client
LINT_VERSION  := v2.15.0
GOLANGCI_LINT ?= $(CURDIR)/bin/golangci-lint-$(LINT_VERSION)
NFPM_VERSION  := v2.48.0
NFPM          ?= $(CURDIR)/bin/nfpm-$(NFPM_VERSION)
FUZZTIME      ?= 1m

# Under the race detector these shrink their largest tests, so they also run without it.
FULL_SIZE := ./consensusparse/... ./selector/... ./anonymity/... ./sim/... ./internal/adversary ./cmd/waterfill/internal/analyze ./cmd/waterfill/internal/archive

# The packages whose tests start tor.
TOR_TESTS = $$(go list -f '{{.ImportPath}} {{.TestImports}} {{.XTestImports}}' ./... | awk '/ .*testkit\/tortest/ { print $$1 }')

.PHONY: build demo test test-tor test-build test-full-size test-example test-wine test-32bit test-deb test-vm deb lint linter fuzz measure dist release-check api clean

build: ## the command, as bin/waterfill
	go build -o bin/waterfill ./cmd/waterfill

demo: ## real downloads through both selectors, on a private network
	@scripts/setup.sh demo
	@$(MAKE) --no-print-directory build
	scripts/sealed.sh bin/waterfill demo

test: test-build ## both modules; go vet is left to "make lint"
	scripts/sealed.sh go test -vet=off -race -p 4 -timeout 12m ./...
	@$(MAKE) --no-print-directory -j2 test-example test-full-size

test-tor: test-build ## only the packages that start tor, for a run with another one first on PATH
	scripts/sealed.sh go test -vet=off -race -p 4 -timeout 12m -count=1 $(TOR_TESTS)
	@$(MAKE) --no-print-directory test-example TESTFLAGS=-count=1

# The tests have no network, so all that they need is downloaded and compiled first.
test-build:
	@scripts/setup.sh test
	go mod download
	go list -race -test -deps -export ./... >/dev/null

test-full-size:
	scripts/sealed.sh go test -vet=off $(FULL_SIZE)
	scripts/sealed.sh go test -vet=off ./circuit ./internal/preselect -run 'NinetyDays|TestYear'

test-example:
	$(MAKE) -C $(EXAMPLE) test

# -short leaves out what needs tor. The records in api/ are checked by asking go itself.
PORTABLE = -vet=off -short $$(go list ./... | grep -v /promises)

test-wine: ## the Windows build, under Wine
	@scripts/setup.sh wine
	scripts/wine.sh $(PORTABLE)

test-32bit: ## 32-bit Linux, as ARM under qemu: many kernels no longer run 32-bit x86
	@scripts/setup.sh 32bit
	WATERFILL_TEST_EMULATOR=qemu-arm GOARCH=arm go test -exec qemu-arm -timeout 30m $(PORTABLE)

test-deb: deb ## the Debian package, with lintian and systemd-analyze
	@scripts/setup.sh deb
	scripts/deb-check.sh

test-vm: deb ## the Debian package, from installing to removing, in a virtual machine; needs root
	@scripts/setup.sh vm
	scripts/vm.sh

lint: linter ## the compiler, go vet and golangci-lint, on both modules
	go build ./...
	go vet ./...
	$(GOLANGCI_LINT) run ./...
	$(MAKE) -C $(EXAMPLE) build vet lint GOLANGCI_LINT=$(GOLANGCI_LINT)

linter: $(GOLANGCI_LINT)

# Most of it is linters that we do not run, so optimising those only slows the build.
$(CURDIR)/bin/golangci-lint-$(LINT_VERSION):
	GOBIN=$(CURDIR)/bin go install -gcflags='github.com/...=-N -l -dwarf=false' -ldflags=-w \
		github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

fuzz: ## every fuzz target, for FUZZTIME each
	FUZZTIME=$(FUZZTIME) scripts/fuzz.sh

measure: build ## every figure in docs/measurements.md
	scripts/measure.sh

dist: $(NFPM) ## release archives and Debian packages, in dist/
	NFPM=$(NFPM) scripts/dist.sh

deb: ## the same, for Linux on this kind of machine alone
	@TARGETS=linux/$$(go env GOHOSTARCH) $(MAKE) --no-print-directory dist

$(CURDIR)/bin/nfpm-$(NFPM_VERSION):
	GOBIN=$(CURDIR)/bin go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
	mv bin/nfpm $@

release-check: dist ## install, embed and run a release from outside the checkout
	scripts/release-check.sh

api: ## add new exported names, flags and JSON keys to the records in api/
	go test ./internal/testkit/promises ./cmd/waterfill -run 'IsRecorded' -record

clean:
	rm -rf bin dist
