package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

func evictCommand() *cobra.Command {
	return onFileSets(&cobra.Command{
		Use:   "evict [flags] PATH...",
		Short: "Drop files from the cache",
		Long: "A directory stands for all files below it. Dirty pages are written, not lost.\n" +
			"Pinned pages stay, which counts as a failure.\n\n" + relationDetails,
		Example: examples("dbcachefs evict /srv/db/archive", "dbcachefs evict /var/lib/postgresql/17/main --relation orders_2019"),
	}, func(sets []fileSet) (err error) {
		for _, set := range sets {
			err = errors.Join(err, evict(set))
		}
		return err
	})
}

func evict(set fileSet) error {
	before, err := set.residency()
	if err != nil {
		return err
	}
	var refused error
	for _, p := range set.files {
		// One file that is another user's must not keep the rest in the cache.
		if err := unlessGone(change{p.path, assignment{"advice", "dontneed"}}.apply()); err != nil && refused == nil {
			refused = fmt.Errorf("%s stays in the cache: %w", p.path, err)
		}
	}
	switch {
	case refused != nil:
		return refused
	case before.pinned > 0:
		return fmt.Errorf("%s: %s evicted, but %s is pinned and stays; release it with the hint pin=0 or range=",
			set.title, size.Format(before.resident-before.pinned), size.Format(before.pinned))
	}
	_, err = fmt.Printf("%s: %s of %s evicted\n", set.title, size.Format(before.resident), countFiles(len(set.files)))
	return err
}
