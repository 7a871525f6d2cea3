VERSIONS ?= 14 15 16 17 18
FUZZ_SECONDS ?= 10
PREVIOUS_RELEASE = f994e7b

# AWS's clients ask the instance's metadata address for what they are not given. No test may.
test test-% chaos bench: export AWS_EC2_METADATA_DISABLED = true

.PHONY: help demo test test-upgrade test-brokers test-debezium test-matrix dist test-dist chaos fuzz bench lint tools

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1	/p' Makefile | expand -t 16

# The demo delivers to standard output, so it is built without the brokers' libraries.
demo: ## Watch events arrive from a throwaway PostgreSQL
	cargo build --locked --no-default-features
	@bin=$$(scripts/install-postgres any) && \
		exec "$${CARGO_TARGET_DIR:-target}/debug/pg-tide" demo --postgres-bin "$$bin"

test: tools ## Run the tests; ARGS=name runs some, PG_TIDE_TEST_POSTGRES=17 picks the version
	cargo test --locked $(ARGS)

test-upgrade: tools ## Upgrade from the previous release, and install through migration tools
	@scripts/build-release $(PREVIOUS_RELEASE) >/dev/null
	@scripts/install-clients >/dev/null
	PG_TIDE_TEST_RELEASE=$(PREVIOUS_RELEASE) cargo test --locked --test it install:: -- --ignored $(ARGS)

test-brokers: tools ## Run the slow tests of brokers: elections, and Kafka's TLS and logins
	@scripts/install-tools kafka-java msk-python >/dev/null
	cargo test --locked --test it backends:: -- --ignored --test-threads=1

test-debezium: tools ## Compare with a real Debezium, and move in from it
	@scripts/install-debezium >/dev/null
	cargo test --locked --test it debezium:: -- --ignored --test-threads=1

test-matrix: ## Run the tests on each of PostgreSQL 14 to 18
	@for version in $(VERSIONS); do \
		echo "PostgreSQL $$version"; \
		PG_TIDE_TEST_POSTGRES=$$version $(MAKE) --no-print-directory test || exit; \
	done

dist: ## Build a tarball, a Debian package and a wheel into dist/
	packaging/pack

# The second run takes the portable binary through Kafka's TLS and login, and through each broker.
test-dist: tools ## Install and run what `make dist` built; the Debian package needs root
	@scripts/install-tools auditwheel uv user-python kafka-java >/dev/null
	cargo test --locked --test it packages:: -- --ignored --nocapture --test-threads=1 \
		$$([ "$$(id -u)" = 0 ] || echo --skip packages::debian)
	folder=$$(mktemp -d) && trap 'rm -r "$$folder"' EXIT && \
		tar -xzf dist/*.tar.gz --strip-components=1 -C "$$folder" && \
		PG_TIDE_TEST_BINARY=$$folder/bin/pg-tide cargo test --locked --test it -- --include-ignored \
			the_systems_roots_are_trusted_by_default every_format_gives_the_same_rows

chaos: tools ## Run the long fault tests; PG_TIDE_TEST_FAULTS scales them
	cargo test --locked --test it chaos -- --ignored --nocapture --test-threads=1

# RUSTC_BOOTSTRAP lets a stable compiler take the flags that cargo-fuzz passes.
fuzz: ## Run each fuzz target for FUZZ_SECONDS
	@cargo fuzz --version >/dev/null 2>&1 || cargo install --locked cargo-fuzz
	@targets=$$(cargo fuzz list) && for target in $$targets; do \
		RUSTC_BOOTSTRAP=1 cargo fuzz run --dev -s none $$target -- -max_total_time=$(FUZZ_SECONDS) || exit; \
	done

bench: ## Run the benchmarks; ARGS goes to bench/run
	bench/run $(ARGS)

lint: ## Check the format and run the linters
	scripts/lint

tools: ## Install the servers that the tests start
	@scripts/install-postgres default >/dev/null
	@scripts/install-postgres $${PG_TIDE_TEST_POSTGRES:-default} >/dev/null
	@scripts/install-tools >/dev/null
	@scripts/install-examples >/dev/null
