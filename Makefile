# `make help` lists the targets.

PREFIX ?= /usr/local
# mount(8) looks for its helpers in /sbin alone, which only a system-wide install may touch.
HELPERDIR ?= $(if $(filter /usr /usr/local,$(PREFIX)),/sbin,$(PREFIX)/sbin)
DIR ?= data
FLAGS ?=
LINUX := 6.1
# Only the command line sets it, as other builds leave an ARCH in the environment.
ARCH :=
CROSS_amd64 := x86_64-linux-gnu
CROSS_arm64 := aarch64-linux-gnu

GO := scripts/with-go go
BINARY := bin/dbcachefs
LIBRARY := bin/libdbcachefs.so
SOURCES := go.mod go.sum $(shell find $(wildcard cache client cmd detect fcm fusefs internal policy prefetch xattr) -type f ! -name '*_test.go')

C_PACKAGES := gcc libc6-dev libzstd-dev
RUN_PACKAGES := fuse3 attr sqlite3
TEST_PACKAGES := $(RUN_PACKAGES) $(C_PACKAGES) fio postgresql mariadb-server sysbench rocksdb-tools lmdb-utils liblmdb-dev \
	libsqlite3-dev e2fsprogs xfsprogs btrfs-progs util-linux-extra acl rsync prometheus tmux \
	groff-base systemd git strace procps zstd xz-utils spin \
	musl-tools crun file bubblewrap valgrind fakeroot eatmydata man-db
BENCH_PACKAGES := $(RUN_PACKAGES) $(C_PACKAGES) fio postgresql mariadb-server sysbench libsqlite3-dev e2fsprogs
VM_PACKAGES := $(C_PACKAGES) qemu-system-x86 qemu-utils debootstrap debian-archive-keyring e2fsprogs
LINT_PACKAGES := $(C_PACKAGES) clang-format clang-tidy libsqlite3-dev

# The race detector's time goes into the tests' copies of files. It is spared the codec and the
# test data, and clears the shadow of freed memory in place, which saves a page fault for each page.
RACE := GOGC=400 GORACE=clear_shadow_mmap_threshold=1073741824 $(GO) test -race \
	-gcflags=github.com/klauspost/...=-race=false -gcflags=./integration/rig=-race=false

.PHONY: build run test test-vm lint soak traces bench bench-quick install uninstall deb clean help

build: $(BINARY) $(LIBRARY) ## build bin/dbcachefs, a static binary, and the client library beside it

$(BINARY): $(SOURCES)
	CGO_ENABLED=0 $(GO) build -trimpath -ldflags=-s -o $@ ./cmd/dbcachefs
	@touch $@

$(LIBRARY): $(wildcard client/lib/*) scripts/build-library
	@scripts/need-packages $(C_PACKAGES)
	scripts/build-library $@

run: build ## mount ./data (or DIR=) in the background, with the mount flags in FLAGS=
	@scripts/need-packages $(RUN_PACKAGES)
	@scripts/try $(BINARY) "$(DIR)" $(FLAGS)

test: ## run the unit, race and integration tests; as root, to skip none
	@scripts/need-packages $(TEST_PACKAGES)
	$(GO) test -timeout=8m $$($(GO) list ./... | grep -v '/integration$$')
	$(RACE) -timeout=5m -tags invariants -skip AfterAKill $$($(GO) list ./cache/... | grep -Ev '/(btree|replace|tier)$$')
	$(GO) test -count=1 -timeout=20m ./integration

test-vm: build ## boot Debian 12 under qemu, with LINUX=6.1 or 5.10, and test there; needs root
	@scripts/need-packages $(VM_PACKAGES)
	guest=$$(scripts/build-guest $(LINUX)) && DBCACHEFS_GUEST=$$guest CGO_ENABLED=0 \
		DBCACHEFS_BINARY=$(abspath $(BINARY)) DBCACHEFS_LIBRARY=$(abspath $(LIBRARY)) \
		$(GO) test -count=1 -timeout=90m -v -run '^TestVM' $(FLAGS) ./integration

lint: ## check the formatting, and run golangci-lint and clang-tidy
	@scripts/need-packages $(LINT_PACKAGES)
	scripts/with-go scripts/lint

soak: ## run the long forms of the crash, model and scale tests
	@scripts/need-packages $(TEST_PACKAGES)
	DBCACHEFS_SOAK=1 $(GO) test -count=1 -timeout=6h -parallel=4 ./...

traces: ## run the tests that replay the traces in the folder DBCACHEFS_TRACES
	@test -d "$(DBCACHEFS_TRACES)" || { echo "set DBCACHEFS_TRACES to the folder of traces" >&2; exit 2; }
	DBCACHEFS_TRACES="$(abspath $(DBCACHEFS_TRACES))" $(GO) test -count=1 -timeout=1h -v -run Trace ./...

bench: ## compare with the kernel's cache and a database's own pool at equal memory; needs root
	@scripts/need-packages $(BENCH_PACKAGES)
	$(GO) run ./integration/bench $(FLAGS)

bench-quick: ## the short form of bench
	@scripts/need-packages $(BENCH_PACKAGES)
	$(GO) run ./integration/bench -quick $(FLAGS)

install: build ## install under PREFIX (/usr/local), within DESTDIR if set
	packaging/install install $(BINARY) "$(DESTDIR)" "$(PREFIX)" "$(HELPERDIR)"

uninstall: ## remove what install wrote
	packaging/install uninstall $(BINARY) "$(DESTDIR)" "$(PREFIX)" "$(HELPERDIR)"

deb: build ## build a Debian package in dist/, for this machine or for ARCH=amd64 or ARCH=arm64
ifeq ($(ARCH),$(filter $(ARCH),$(shell dpkg --print-architecture 2>/dev/null)))
	packaging/deb $(BINARY) dist
else
	@test -n "$(CROSS_$(ARCH))" || { echo "ARCH must be amd64 or arm64" >&2; exit 2; }
	@scripts/need-packages gcc-$(subst _,-,$(CROSS_$(ARCH))) libc6-dev-$(ARCH)-cross
	CGO_ENABLED=0 GOARCH=$(ARCH) $(GO) build -trimpath -ldflags=-s -o bin/$(ARCH)/dbcachefs ./cmd/dbcachefs
	CC=$(CROSS_$(ARCH))-gcc scripts/build-library bin/$(ARCH)/libdbcachefs.so
	NATIVE=$(BINARY) packaging/deb bin/$(ARCH)/dbcachefs dist $(ARCH)
endif

clean: ## remove bin/ and dist/
	rm -rf bin dist

help: ## list the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 13
