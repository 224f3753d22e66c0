//go:build !linux

package main

import "testing"

func (proxyWorld) testOnLinux(*testing.T) {}
