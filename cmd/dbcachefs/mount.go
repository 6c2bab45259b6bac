package main

import (
	"math/bits"
	"net"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/dbcachefs/dbcachefs/cache"
	"github.com/dbcachefs/dbcachefs/cmd/dbcachefs/internal/metrics"
	"github.com/dbcachefs/dbcachefs/internal/mount/attach"
	"github.com/dbcachefs/dbcachefs/internal/mount/keeper"
	"github.com/dbcachefs/dbcachefs/internal/text/size"
)

// The limits of the pool, checked here so that the message can name the flag.
const (
	minPageSize, maxPageSize = 4 << 10, 64 << 10
	minFrames                = 4
)

func mountCommand() *cobra.Command {
	c := &cobra.Command{
		Use:   "mount [flags] DIR [MOUNTPOINT]",
		Short: "Serve a directory through the cache",
		Long: "Without MOUNTPOINT, the mount covers DIR itself. Stop the database first.\n" +
			"SIGINT and SIGTERM flush and unmount. Sizes are powers of 1024: 512M, 512MB, 1.5g.",
		Example: examples(
			"dbcachefs mount --daemon --cache-size 4GiB /srv/db",
			"dbcachefs mount --config rules.toml --state-dir /var/lib/dbcachefs /volume/db /srv/db",
			"mount -t fuse.dbcachefs -o cache_size=4G /srv/db /srv/db",
		),
	}
	flags := c.Flags()
	s := declareMountFlags(flags)
	c.RunE = func(_ *cobra.Command, operands []string) error {
		if err := s.takeFlagsFromOptions(flags); err != nil {
			return err
		}
		if keeper.IsDaemon() {
			return serve(s, flags, operands[0], operands[len(operands)-1])
		}
		if err := s.check(); err != nil {
			return err
		}
		if s.daemon && !isDetached() {
			return detach()
		}
		return keep(s, settingsOf(flags, operands...))
	}
	return c
}

// mountSettings are the flags of mount.
type mountSettings struct {
	cacheSize, minCacheSize, pageSize      sizeFlag
	detectPageSize                         bool
	clients                                usersFlag
	writeMode, policy, allocator, compress *choiceFlag
	prefetch, daemon, recover              bool
	config, stateDir, trace, logFile       string
	metricsAddr                            string
	metricsFiles                           int
	disk                                   diskSettings
	options                                []string
}

func declareMountFlags(flags *pflag.FlagSet) *mountSettings {
	s := &mountSettings{
		cacheSize: 256 << 20, pageSize: minPageSize, detectPageSize: true,
		writeMode: oneOf("back", "through"), policy: policyFlag(), allocator: allocatorFlag(), compress: oneOf("auto", "on", "off"),
	}
	flags.Var(cacheSizeFlag{&s.cacheSize}, "cache-size", "memory for plain, prefetched and compressed pages; or a share, such as 50%")
	flags.Var(cacheSizeFlag{&s.minCacheSize}, "min-cache-size", "let the cache shrink this far while memory is short, and grow back")
	flags.Var(pageSizeFlag{&s.pageSize, &s.detectPageSize}, "page-size", "unit of caching, 4KiB to 64KiB; auto takes the database's own")
	flags.Var(s.writeMode, "write-mode", s.writeMode.usage("when writes go to the device"))
	flags.Var(s.policy, "policy", s.policy.usage("which page leaves"))
	flags.Var(s.allocator, "allocator", s.allocator.usage("how files share the frames"))
	flags.BoolVar(&s.prefetch, "prefetch", true, "read ahead of scans; --prefetch=false turns it off")
	flags.Var(s.compress, "compress", s.compress.usage("keep colder pages compressed"))
	s.disk.declare(flags)
	flags.Var(&s.clients, "clients", "who may use the client library, besides root and the daemon's user; they can read all cached data")
	flags.StringVar(&s.config, "config", "", "TOML `FILE` of rules that give hints by path")
	flags.StringVar(&s.stateDir, "state-dir", "", "`DIR` in which to remember the hot pages across restarts")
	flags.StringVar(&s.trace, "trace", "", "record requests in `FILE`, for simulate and advise")
	flags.StringVar(&s.metricsAddr, "metrics-addr", "", "serve Prometheus metrics on `HOST:PORT`")
	flags.IntVar(&s.metricsFiles, "metrics-files", 0, "give metrics of their own, with paths, to `N` files")
	flags.BoolVar(&s.daemon, "daemon", false, "return once the mount is ready, and serve it in the background")
	flags.BoolVar(&s.recover, "recover", true, "let a successor take over if the daemon dies; with --recover=false the mount ends")
	flags.StringVar(&s.logFile, "log-file", "", "append the log to `FILE`, rather than standard error or a daemon's syslog")
	flags.StringArrayVarP(&s.options, "options", "o", nil, "a `LIST` such as ro,allow_other; flags may be given as cache_size=1G")
	return s
}

// takeFlagsFromOptions lets fstab, which has only options, set every flag.
func (s *mountSettings) takeFlagsFromOptions(flags *pflag.FlagSet) error {
	words := strings.Split(strings.Join(s.options, ","), ",")
	s.options = nil
	for _, word := range words {
		word = strings.TrimSpace(word)
		name, value, hasValue := strings.Cut(word, "=")
		flag := flags.Lookup(strings.ReplaceAll(strings.ToLower(name), "_", "-"))
		if flag == nil || flag.Name == "options" {
			s.options = append(s.options, word)
			continue
		}
		if !hasValue {
			if value = flag.NoOptDefVal; value == "" {
				return usagef("the mount option %s needs a value; write %s=...", name, name)
			}
		}
		if err := flag.Value.Set(value); err != nil {
			return usagef("the mount option %s: %w", name, err)
		}
		flag.Changed = true
	}
	return nil
}

func (s *mountSettings) check() error {
	if s.pageSize < minPageSize || s.pageSize > maxPageSize || bits.OnesCount64(uint64(s.pageSize)) != 1 {
		return usagef("--page-size must be 4KiB, 8KiB, 16KiB, 32KiB or 64KiB")
	}
	if s.cacheSize < minFrames*s.pageSize {
		return usagef("a cache of %s holds fewer than %d pages; give --cache-size a larger value with a unit, such as 512M",
			size.Format(int64(s.cacheSize)), minFrames)
	}
	if s.minCacheSize != 0 && (s.minCacheSize < minFrames*s.pageSize || s.minCacheSize > s.cacheSize) {
		return usagef("--min-cache-size must be from %d pages to the --cache-size of %s; give it a unit, such as 512M",
			minFrames, size.Format(int64(s.cacheSize)))
	}
	if _, _, err := net.SplitHostPort(s.metricsAddr); err != nil && s.metricsAddr != "" {
		return usagef("--metrics-addr %q is not HOST:PORT; write it like 127.0.0.1:9477", s.metricsAddr)
	}
	if s.metricsFiles < 0 || s.metricsFiles > metrics.MaxFiles {
		return usagef("--metrics-files must be from 0 to %d", metrics.MaxFiles)
	}
	if err := s.disk.check(int(s.pageSize), int64(s.minCacheSize)); err != nil {
		return err
	}
	if err := attach.CheckOptions(s.options); err != nil {
		return usageError{err}
	}
	return nil
}

// A pageSizeFlag is a sizeFlag that also takes the word auto.
type pageSizeFlag struct {
	*sizeFlag
	auto *bool
}

func (f pageSizeFlag) Set(text string) error {
	if *f.auto = strings.EqualFold(strings.TrimSpace(text), "auto"); *f.auto {
		*f.sizeFlag = minPageSize
		return nil
	}
	return f.sizeFlag.Set(text)
}

func (f pageSizeFlag) String() string {
	if *f.auto {
		return "auto"
	}
	return f.sizeFlag.String()
}

func (s *mountSettings) cacheConfig() cache.Config {
	return cache.Config{
		Size: int64(s.cacheSize), PageSize: int(s.pageSize),
		Policy: s.policy.value, Allocator: s.allocator.value, Compress: s.compress.value,
		NoPrefetch: !s.prefetch, WriteThrough: s.writeMode.value == "through",
		Disk: s.disk.config(),
	}
}
