package torversion

import "testing"

func TestEnded(t *testing.T) {
	for text, want := range map[string]bool{
		"0.3.5.17": true, "0.4.8.21": true, "0.4.8.1-alpha (git-5e9f0e2f0d8c7a11)": true,
		"0.4.9.0-alpha-dev": false, "0.4.9.15": false, "0.4.10.1": false, "1.0.0.0": false,
	} {
		if v, err := Parse(text); err != nil || v.Ended() != want {
			t.Errorf("%s was read as %v, %v; want Ended to be %t", text, v, err, want)
		}
	}
	for _, text := range []string{"", "0.4", "Tor 0.4.8.1", "0.4.x.1"} {
		if v, err := Parse(text); err == nil || v.Ended() {
			t.Errorf("%q was read as %v", text, v)
		}
	}
}
