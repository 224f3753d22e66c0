package consensusparse_test

import (
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/tordata"
)

func TestLoadEveryFolder(t *testing.T) {
	for _, f := range tordata.Folders {
		d, err := cp.Load(tordata.Path(t, f))
		if err != nil {
			t.Fatal(err)
		}
		v, err := d.Consensus.Verify(d.Certificates, cp.VerifyOptions{At: d.Consensus.ValidAfter})
		t.Log(f, d.Consensus.Flavor, d.Consensus.Method, len(d.Consensus.Relays), d.Described(), len(d.Certificates), d.Skipped, v.Good, err)
	}
}
