// Command bench compares dbcachefs with the kernel's page cache, and with a
// database's own pool, at equal memory. docs/performance.md has the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/dbcachefs/dbcachefs/integration/rig"
)

func main() {
	log.SetFlags(log.Ltime)
	rig.Main(func() int {
		o, err := parseOptions(os.Args[1:], os.Stderr)
		if errors.Is(err, flag.ErrHelp) {
			return 0
		}
		if err != nil {
			fmt.Fprintln(os.Stderr, "bench:", err)
			return 2
		}
		// A signal ends the run at the next turn, so that mounts and cgroups are removed.
		ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
		defer stop()
		if err := benchmark(ctx, o); err != nil {
			fmt.Fprintln(os.Stderr, "bench:", err)
			return 1
		}
		return 0
	})
}

func benchmark(ctx context.Context, o *options) error {
	res, err := openResults(o)
	if err != nil {
		return err
	}
	if o.rounds > 0 {
		err = rig.Scope(func(t rig.T) { runMatrix(ctx, t, o, res) })
	}
	if len(res.Rows) == 0 {
		return err
	}
	fmt.Print(res.markdown())
	log.Printf("the table, the chart and the figures of each round are in %s", o.out)
	return errors.Join(err, res.save(o.out))
}
