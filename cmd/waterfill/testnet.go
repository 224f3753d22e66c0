package main

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/website"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/testnet"
)

// testnetFlags are the flags of the command testnet.
type testnetFlags struct {
	schemes               *cli.Schemes
	relays, params, hosts []string
	dir                   string
	authorities, padTo    int
	json                  bool
}

func newTestnet() *cobra.Command {
	f := new(testnetFlags)
	cmd := &cobra.Command{
		Use:   "testnet",
		Short: "Run a private Tor network on this machine",
		Long: `Run directory authorities, some relays and a web server on loopback, until
interrupted. Nothing reaches another machine.

A --relay is a nickname and then any of these words, with spaces between:
  guard exit badexit unstable ipv6
  bandwidth=WEIGHT  ports=80,443,1000-2000  family=NAME  subnet=NAME  rate=BYTES
  delay=80ms  stall=10s
Without any --relay there are four guards, two middles and three exits.

With a --selector other than abwrs, the authorities publish that scheme on wfbw
lines, and set UseWaterfilling=1 unless --param says otherwise.`,
		Example: `  waterfill testnet --selector wf-spread
  waterfill testnet --relay "big guard bandwidth=9000" --relay "small guard" \
      --relay mid --relay "web exit ports=80,443" --relay "any exit ipv6"`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringArrayVar(&f.relays, "relay", nil, "add the relay that these `words` describe (may be repeated)")
	flags.StringArrayVar(&f.params, "param", nil, "publish a consensus parameter, as `NAME=NUMBER` (may be repeated)")
	flags.StringArrayVar(&f.hosts, "host", nil, "have exits resolve a name, as `NAME=ADDRESS` (may be repeated)")
	flags.IntVar(&f.authorities, "authorities", 3, "the `number` of directory authorities, up to 9")
	flags.IntVar(&f.padTo, "pad-to", 0, fmt.Sprint("fill the consensus to this `number` with relays that weigh nothing; the public network has about ", testnet.PublicSize))
	flags.StringVar(&f.dir, "dir", "", "keep keys, torrcs and logs in this new `folder` (default: a temporary one)")
	flags.BoolVar(&f.json, "json", false, "describe the network in JSON, once it is ready")
	f.schemes = cli.AddScheme(cmd, "abwrs")
	return cmd
}

func (f *testnetFlags) config() (testnet.Config, error) {
	cfg := testnet.Config{Dir: f.dir, Authorities: f.authorities, PadTo: f.padTo, Params: map[string]int32{}}
	scheme, err := f.schemes.One()
	switch {
	case err != nil:
		return cfg, err
	case scheme.Name == "auto" || scheme.Name == "distributor":
		return cfg, cli.Usagef("--selector %s is not a scheme that authorities can publish", scheme.Name)
	case scheme.Name != "abwrs":
		cfg.Scheme, cfg.Params["UseWaterfilling"] = scheme.Scheme, 1
	}
	for _, param := range f.params {
		name, text, _ := strings.Cut(param, "=")
		value, err := strconv.ParseInt(text, 10, 32)
		if err != nil {
			return cfg, cli.Usagef("--param %q: want NAME=NUMBER, with a 32-bit integer", param)
		}
		cfg.Params[name] = int32(value)
	}
	for _, words := range f.relays {
		relay, err := parseTestnetRelay(words)
		if err != nil {
			return cfg, cli.Usagef("--relay %q: %w", words, err)
		}
		cfg.Relays = append(cfg.Relays, relay)
	}
	if err := cfg.Validate(); err != nil {
		return cfg, cli.Usage(err)
	}
	return cfg, nil
}

var portListForm = regexp.MustCompile(`^\d+(-\d+)?(,\d+(-\d+)?)*$`)

func parseTestnetRelay(text string) (testnet.Relay, error) {
	words := strings.Fields(text)
	if len(words) == 0 {
		return testnet.Relay{}, errors.New("it has no nickname")
	}
	r := testnet.Relay{Nickname: words[0]}
	for _, word := range words[1:] {
		key, value, _ := strings.Cut(word, "=")
		number, err := strconv.ParseUint(value, 10, 31)
		switch {
		case word == "guard":
			r.Guard = true
		case word == "exit":
			r.Exit = true
		case word == "badexit":
			r.BadExit = true
		case word == "unstable":
			r.Without = consensusparse.Stable
		case word == "ipv6":
			r.IPv6 = true
		case key == "family" && value != "":
			r.Family = value
		case key == "subnet" && value != "":
			r.Subnet = value
		case key == "ports":
			if !portListForm.MatchString(value) {
				return r, fmt.Errorf("%q: want ports and ranges, such as 80,1000-2000", word)
			}
			r.ExitPolicy = "accept *:" + strings.ReplaceAll(value, ",", ", accept *:")
		case key == "delay" || key == "stall":
			d, err := time.ParseDuration(value)
			if err != nil {
				return r, fmt.Errorf("%q: want a time with its unit, such as 80ms", word)
			}
			if key == "delay" {
				r.Delay = d
			} else {
				r.Stall = d
			}
		case key != "bandwidth" && key != "rate":
			return r, fmt.Errorf("unknown word %q", word)
		case err != nil || number == 0:
			return r, fmt.Errorf("%q: want a whole number above 0", word)
		case key == "rate":
			r.Rate = int(number)
		default:
			r.Bandwidth = uint32(number)
		}
	}
	return r, nil
}

func (f *testnetFlags) addresses() (map[string][]netip.Addr, error) {
	hosts := map[string][]netip.Addr{}
	for _, host := range f.hosts {
		name, text, _ := strings.Cut(host, "=")
		addr, err := netip.ParseAddr(text)
		if err != nil || name == "" || !addr.IsLoopback() {
			return nil, cli.Usagef("--host %q: want NAME=ADDRESS, with a loopback address", host)
		}
		hosts[name] = append(hosts[name], addr)
	}
	return hosts, nil
}

func (f *testnetFlags) run(cmd *cobra.Command) (err error) {
	cfg, err := f.config()
	if err != nil {
		return err
	}
	hosts, err := f.addresses()
	if err != nil {
		return err
	}
	cfg.Progress = func(stage string) { fmt.Fprintf(cmd.ErrOrStderr(), "%s...\n", stage) }
	network, err := testnet.Start(cmd.Context(), cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, network.Close()) }()
	site, err := website.Start()
	if err != nil {
		return err
	}
	defer site.Close()
	for name, addrs := range hosts {
		network.AddHost(name, addrs...)
	}
	summary := summarizeTestnet(network, site)
	if err := atomicfile.Stream(summary.Torrc, func(w io.Writer) error {
		_, err := io.WriteString(w, network.ClientTorrc())
		return err
	}); err != nil {
		return err
	}
	if f.json {
		err = cli.WriteJSON(cmd.OutOrStdout(), summary)
	} else {
		err = summary.writeText(cmd.OutOrStdout())
	}
	if err != nil {
		return err
	}
	fmt.Fprintln(cmd.ErrOrStderr(), "The network is ready. Ctrl-C stops it.")
	<-cmd.Context().Done()
	return nil
}

// A testnetSummary is what a user needs to know of a running network.
type testnetSummary struct {
	Dir    string         `json:"dir"`
	Torrc  string         `json:"torrc"`
	Page   string         `json:"page"`
	Relays []testnetRelay `json:"relays"`
}

type testnetRelay struct {
	Nickname    string         `json:"nickname"`
	Fingerprint string         `json:"fingerprint"`
	Address     netip.AddrPort `json:"address"`
	Bandwidth   uint32         `json:"bandwidth"`
	Guard       bool           `json:"guard"`
	Exit        bool           `json:"exit"`
}

func summarizeTestnet(network *testnet.Network, site *website.Server) testnetSummary {
	s := testnetSummary{Dir: network.Dir(), Torrc: filepath.Join(network.Dir(), "client.torrc"), Page: site.URL(1024)}
	for _, r := range network.Relays() {
		s.Relays = append(s.Relays, testnetRelay{r.Nickname, r.Identity.String(), r.Addr, r.Bandwidth, r.Guard, r.Exit})
	}
	return s
}

func (s testnetSummary) writeText(w io.Writer) error {
	table := render.Table{Header: []string{"relay", "weight", "guard", "exit", "address", "fingerprint"}}
	mark := map[bool]string{true: "yes", false: "-"}
	for _, r := range s.Relays {
		table.Add(r.Nickname, render.Number(float64(r.Bandwidth), 0), mark[r.Guard], mark[r.Exit], r.Address.String(), r.Fingerprint)
	}
	if err := table.WriteText(w); err != nil {
		return err
	}
	// A state directory of its own keeps this network out of the user's real guards.
	_, err := fmt.Fprintf(w, `
To use it, in other terminals:
  waterfill proxy --torrc %q --state-dir %q --listen 127.0.0.1:9250
  curl --proxy socks5h://127.0.0.1:9250 --noproxy "" %s
`, s.Torrc, filepath.Join(s.Dir, "client"), s.Page)
	return err
}
