package cli

import (
	"encoding/json"
	"io"
)

// WriteJSON writes v as one line, so that a series of results is JSON Lines.
func WriteJSON[T any](w io.Writer, v T) error {
	enc := json.NewEncoder(w)
	enc.SetEscapeHTML(false)
	return enc.Encode(v)
}
