// Embedder is the least program that embeds the library, for measuring its memory.
// It prints its SocksPort. For each address that it reads, it opens a connection
// on a new circuit, and keeps it.
//
//	embedder TORRC STATE-DIR
package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"net"
	"os"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/selector/wf"
)

var kept []net.Conn

func main() {
	m, err := circuit.Start(context.Background(), wf.New(), circuit.Torrc(os.Args[1]), circuit.StateDir(os.Args[2]))
	if err != nil {
		log.Fatal(err)
	}
	defer m.Close()
	fmt.Println(m.SocksAddr())
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		m.NewIdentity()
		conn, err := m.Dial("tcp", in.Text())
		if err != nil {
			panic(err)
		}
		kept = append(kept, conn)
		fmt.Println("connected")
	}
}
