// Package race lets a test shrink its work under the race detector, which
// slows it about tenfold.
package race
