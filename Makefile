PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-integration coverage hooks constraints test-long test-soak test-power-cuts test-nfs test-s3 test-systemd test-image test-lowest fuzz demo docs bench lint compiled

# The file server and the example deposit app, on a local store. Needs Python alone.
run: .venv/installed
	$(BIN)/python -m devtools.tryout

# A real Fedora, filled and migrated while you watch.
demo: .venv/installed
	$(BIN)/python -m devtools.demo

# The quick tests. They need Python alone.
test: compiled
	$(BIN)/pytest -n 2 -m 'not integration and not long'

# Real Fedoras, nginx, a browser, buckets, disk images, and whatever else is slow.
test-integration: compiled
	$(BIN)/pytest -n 2 --dist loadgroup -m 'integration and not long'

# Branch coverage of both tiers, with the commands and servers that they start. TIERS=test for one.
coverage: compiled
	rm -rf htmlcov var/coverage && mkdir -p var/coverage
	COVERAGE_PROCESS_START=$(CURDIR)/pyproject.toml COVERAGE_FILE=$(CURDIR)/var/coverage/data \
		$(MAKE) --keep-going $(or $(TIERS),test test-integration); status=$$?; \
		export COVERAGE_FILE=var/coverage/data; \
		$(BIN)/coverage combine --quiet && $(BIN)/coverage html && $(BIN)/coverage report && exit $$status

# The manual as a site with search, in build/site/. A broken link or anchor fails it.
docs: .venv/installed-test
	$(BIN)/mkdocs build

hooks: .venv/installed-test
	$(BIN)/pre-commit install

# Pins the newest libraries that setup.cfg allows, for development. Users' installs ignore the file.
constraints: | $(BIN)/pip
	$(BIN)/pip install --quiet --upgrade --upgrade-strategy eager --editable '.[test]'
	$(BIN)/python -m devtools.constraints > constraints.txt

# Gigabyte files, many kills and large sources.
test-long: compiled
	$(BIN)/pytest -m long -n 2 --dist loadgroup -rP

# The gateway under a steady load, for SOAK_MINUTES or 30. `test-long` includes it.
test-soak: compiled
	$(BIN)/pytest -m long -rP tests/gateway/test_soak.py

# 50 power cuts on each of four filesystems, and proof that the trial can fail. Needs root.
test-power-cuts: compiled
	apt-get install -y --no-install-recommends xfsprogs btrfs-progs
	$(BIN)/python -m devtools.power_cuts
	! $(BIN)/python -m devtools.power_cuts --cuts 3 --no-syncs

# Two NFSv4 clients in a virtual machine. Needs root and Debian.
test-nfs: compiled
	apt-get install -y --no-install-recommends qemu-system-x86 busybox-static cpio kmod nfs-kernel-server
	$(BIN)/python -m devtools.nfs

# The bucket tests against SeaweedFS, which micromamba installs from conda-forge.
test-s3: compiled
	S3_SERVER=seaweedfs $(BIN)/pytest tests/replicas -k bucket

# The units that `filestore setup` writes, under systemd in a virtual machine. Needs root and Debian.
test-systemd: compiled
	apt-get install -y --no-install-recommends qemu-system-x86 busybox-static cpio kmod systemd dbus python3
	$(BIN)/python -m devtools.systemd

# Builds the Containerfile, and has the image serve a deposit. Needs root and Debian.
test-image: compiled
	apt-get install -y --no-install-recommends buildah debootstrap
	$(BIN)/python -m devtools.image

# The tests, with the lowest Python, SQLite and libraries that we claim. Needs micromamba.
test-lowest: compiled
	$(BIN)/python -m devtools.lowest -n 2 --dist loadgroup $(ONLY)

# Coverage-guided fuzzing of our parsers, side by side. `make fuzz ONLY=foxml SECONDS=60` runs less.
fuzz: compiled
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[fuzz]'
	$(BIN)/python -m fuzz --seconds $(or $(SECONDS),300) $(ONLY)

# `make bench ONLY="deposit audit"` runs some of them. OBJECTS=100000 makes the parts on growth
# larger, and long. They need Debian, Java, Maven and Rust's cargo.
bench: compiled
	for tool in rsync wrk curl nginx; do PATH=$$PATH:/usr/sbin command -v $$tool >/dev/null || apt-get install -y $$tool; done
	$(BIN)/python -m benchmarks $(ONLY)

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# An installed wheel has its bytecode. A checkout lacks it where PYTHONDONTWRITEBYTECODE is set.
compiled: .venv/installed-test
	$(BIN)/python -m compileall -q filestore migrate

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-test: setup.cfg constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[test]'
	touch $@ .venv/installed
