package atomicfile

import (
	"errors"
	"time"

	"golang.org/x/sys/windows"
)

// patiently repeats do while the file is busy. Windows will not replace a file that
// a reader or a virus scanner has open, nor open one that is being replaced.
func patiently(do func() error) error {
	const patience = 2 * time.Second
	for start := time.Now(); ; time.Sleep(time.Millisecond + time.Since(start)/10) {
		err := do()
		busy := errors.Is(err, windows.ERROR_SHARING_VIOLATION) || errors.Is(err, windows.ERROR_ACCESS_DENIED)
		if !busy || time.Since(start) > patience {
			return err
		}
	}
}
