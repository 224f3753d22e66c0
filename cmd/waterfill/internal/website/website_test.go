package website

import (
	"io"
	"net/http"
	"testing"
)

func TestPages(t *testing.T) {
	s, err := Start()
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	for _, size := range []int{-1, 0, 1, len(filler), 320 << 10} {
		resp, err := http.Get(s.URL(size))
		if err != nil {
			t.Fatal(err)
		}
		body, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		if size < 0 {
			if resp.StatusCode != http.StatusNotFound {
				t.Errorf("page %d: status %s", size, resp.Status)
			}
		} else if err != nil || len(body) != size {
			t.Errorf("page %d: %d bytes, error %v", size, len(body), err)
		}
	}
}
