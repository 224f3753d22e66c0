package doctext

import "testing"

func TestNormalize(t *testing.T) {
	for in, want := range map[string]string{
		"":                                       "",
		"a":                                      "a\n",
		"a\r\nb\r":                               "a\nb\n",
		"a\rb\nc\n":                              "a\rb\nc\n",
		"\uFEFFa\n":                              "a\n",
		"a\ncontact x\r\nb\r\n":                  "a\ncontact x\r\nb\n",
		"a\r\ncontact x\r\r\nb\r\n":              "a\ncontact x\r\nb\n",
		"\xff\xfea\x00\x3e\xd8\xc5\xdd":          "a🧅\n",
		"\xff\xfe\x3e\xd8a\x00":                  "\uFFFDa\n",
		"\x00a\x00\n":                            "a\n",
		"250-md/all=\r\n250 OK\r\n":              "@\n@\n",
		"250+a=\n..x\n551 y\n.\n250+b=\nz\n.\n":  "@\n.x\n551 y\n@\n@\nz\n@\n",
		"250+a=\r\nx\r\n.\r\n250 OK\r\nmore\r\n": "@\nx\n@\n@\nmore\n",
	} {
		if got, err := Normalize([]byte(in)); string(got) != want || err != nil {
			t.Errorf("Normalize(%q) = %q, %v; want %q", in, got, err, want)
		}
	}
}

func TestCleanTextIsNotCopied(t *testing.T) {
	in := []byte("a b\nc\n")
	if out, _ := Normalize(in); &out[0] != &in[0] {
		t.Error("Normalize copied a clean document")
	}
}
