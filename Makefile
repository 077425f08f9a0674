# `make help` lists the targets.

PREFIX ?= /usr/local
CARGO ?= cargo
CARGO_TARGET_DIR ?= target
RFUZZ ?= $(CARGO_TARGET_DIR)/release/rfuzz

BIN = $(DESTDIR)$(PREFIX)/bin
SHARE = $(DESTDIR)$(PREFIX)/share
COMPLETION_bash = $(SHARE)/bash-completion/completions/rfuzz
COMPLETION_zsh = $(SHARE)/zsh/site-functions/_rfuzz
COMPLETION_fish = $(SHARE)/fish/vendor_completions.d/rfuzz.fish
RESULTS ?= $(CARGO_TARGET_DIR)/bench
# A race saves each run as it ends, and goes on from there if it is started again.
RACE = scripts/duel --a $(RFUZZ) --reuse --save $(RESULTS)
TECHNIQUES = trim bandit rarity length-control size-fields text-splice binary-tokens library-compares \
  equations checksums distance grimoire repetition stack-depth reduce crash-sites
AFL_NAMES = afl-fuzz afl-showmap afl-cmin afl-tmin

.PHONY: build demo test lint tools install install-afl-links uninstall
.PHONY: test-glibcs test-clang test-32bit test-aarch64
.PHONY: bench bench-programs bench-libraries bench-bugs bench-no-accel bench-hour bench-techniques
.PHONY: bench-tools figures differential survey source-coverage soak scale fuzz-parsers clean help

# Two races would share the same cores.
.NOTPARALLEL:

build: $(RFUZZ) ## Build target/release/rfuzz

# A rule for the file, so that `sudo make install` after `make` needs no cargo.
$(CARGO_TARGET_DIR)/release/rfuzz: Cargo.toml Cargo.lock build.rs $(shell find src afl-rt -type f)
	$(CARGO) build --release --locked
	@touch $@

demo: $(RFUZZ) ## Fuzz a small parser to its planted crash
	@scripts/demo.sh $(RFUZZ) $(CARGO_TARGET_DIR)/demo

test: lint ## Install missing tools, then run the linters and all tests
	@CARGO=$(CARGO) scripts/test.sh

test-glibcs: tools $(RFUZZ) ## Run the accelerator's tests and the differential test on each Debian glibc
	@scripts/install-tools.sh --bench patchelf
	scripts/test_platforms.py glibcs --rfuzz $(RFUZZ) --save $(CARGO_TARGET_DIR)/bench/differential $(ARGS)

test-clang: tools ## Run the accelerator's tests with Debian's newest clang
	@scripts/install-tools.sh patchelf
	scripts/test_platforms.py clang $(ARGS)

test-32bit: tools ## Test 32-bit targets, those with AFL++'s runtime included
	scripts/test_platforms.py 32bit $(ARGS)

test-aarch64: tools ## Build for AArch64, and test batching under qemu-user
	scripts/test_platforms.py aarch64 $(ARGS)

lint: tools ## Run the formatters' checks and the linters
	@scripts/lint.sh

tools: ## Install what the tests and benchmarks need
	@scripts/install-tools.sh

install: $(RFUZZ) ## Install the binary, man pages and completions under PREFIX
	install -D $(RFUZZ) "$(BIN)/rfuzz"
	install -d "$(SHARE)/man/man1"
	umask 022; $(RFUZZ) man "$(SHARE)/man/man1"
	$(RFUZZ) completions bash | install -D -m 644 /dev/stdin "$(COMPLETION_bash)"
	$(RFUZZ) completions zsh | install -D -m 644 /dev/stdin "$(COMPLETION_zsh)"
	$(RFUZZ) completions fish | install -D -m 644 /dev/stdin "$(COMPLETION_fish)"

install-afl-links: install ## Also link afl-fuzz, afl-showmap, afl-cmin and afl-tmin to it
	@for name in $(AFL_NAMES); do \
	  if [ -e "$(BIN)/$$name" ] && [ "$$(readlink "$(BIN)/$$name")" != rfuzz ]; then \
	    echo "error: $(BIN)/$$name is another program; move it, or choose another PREFIX" >&2; \
	    exit 1; \
	  fi; \
	done
	for name in $(AFL_NAMES); do ln -sf rfuzz "$(BIN)/$$name"; done

uninstall: ## Remove what the two install targets made
	for name in $(AFL_NAMES); do \
	  if [ "$$(readlink "$(BIN)/$$name")" = rfuzz ]; then rm "$(BIN)/$$name"; fi; \
	done
	rm -f "$(BIN)/rfuzz" "$(SHARE)"/man/man1/rfuzz.1 "$(SHARE)"/man/man1/rfuzz-*.1
	rm -f "$(COMPLETION_bash)" "$(COMPLETION_zsh)" "$(COMPLETION_fish)"

bench: bench-programs bench-libraries ## Run the next two races

bench-programs: bench-tools ## Race AFL++ 4.40c on real programs, with and without ASan (20 minutes)
	$(RACE)/programs.json --programs --modes asan fork --seconds 20 --trials 3 $(ARGS)

bench-libraries: bench-tools ## Race AFL++ 4.40c and libFuzzer on harnesses (three hours)
	$(RACE)/libraries.json --targets icc image js json regex xml --modes cmplog \
	  --b afl440 libfuzzer --variant=--no-accel --seconds 300 --trials 3 $(ARGS)

bench-bugs: bench-tools ## Race AFL++ 4.40c for bugs in real programs (two hours)
	$(RACE)/bugs.json --programs --modes asan-cmplog --seconds 300 --trials 3 $(ARGS)

bench-no-accel: bench-tools ## Add rfuzz without its accelerator to that race (one more hour)
	$(RACE)/bugs.json --b afl440 --variant=--no-accel --programs --modes asan-cmplog \
	  --seconds 300 --trials 3 $(ARGS)

bench-hour: bench-tools ## Race AFL++ 4.40c for an hour, to see whether the lead lasts
	$(RACE)/hour.json --programs indent --modes asan-cmplog --seconds 3600 --trials 1 $(ARGS)

bench-techniques: bench-tools ## Measure what each technique of the search earns (two hours)
	$(RACE)/screening.json --screen $(TECHNIQUES) --programs abc2midi \
	  --modes asan-cmplog --seconds 120 --trials 1 $(ARGS)
	$(RACE)/ablation.json --without size-fields library-compares rarity \
	  --programs readelf djpeg tcpdump file --modes fork --seconds 120 --trials 2 $(ARGS)
	$(RACE)/grimoire.json --without grimoire --programs sqlite3 mujs \
	  --modes fork --seconds 120 --trials 3 $(ARGS)
	$(RACE)/distance.json --variant="-r 0" --without distance --programs abc2midi patchelf xls2csv \
	  --modes asan-cmplog --seconds 120 --trials 2 $(ARGS)

bench-tools: tools $(RFUZZ)
	@scripts/install-tools.sh --bench

figures: ## Write the manual's tables and plots from docs/results
	scripts/figures.py

differential: bench-tools ## Run a million inputs with and without the accelerator, and compare
	scripts/differential.py --rfuzz $(RFUZZ) --save $(CARGO_TARGET_DIR)/bench/differential $(ARGS)

survey: ## The same without ASan and with a dozen more programs, listing what is not rewound
	$(MAKE) differential ARGS="--survey --mode fork --mutations 3000 $(ARGS)"

source-coverage: bench-tools ## Check `rfuzz coverage` against llvm-cov on real programs, and time it
	scripts/source_coverage.py --rfuzz $(RFUZZ) --corpora $(CARGO_TARGET_DIR)/bench/corpora $(ARGS)

soak: $(RFUZZ) ## Check for 30 minutes (or SECONDS) that memory and descriptors stay flat
	scripts/soak.py --rfuzz $(RFUZZ) --seconds $(or $(SECONDS),1800)

scale: $(RFUZZ) ## Measure start-up time and memory with 10,000 to 100,000 seeds
	scripts/scale.py --rfuzz $(RFUZZ)

fuzz-parsers: tools $(RFUZZ) ## Fuzz rfuzz's own parsers with rfuzz
	scripts/fuzz_parsers.py --rfuzz $(RFUZZ) --seconds $(or $(SECONDS),60)

clean: ## Remove everything that was built
	$(CARGO) clean

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "%-18s %s\n", $$1, $$2 }' Makefile
