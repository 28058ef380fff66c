PYTHON ?= python3
BIN := .venv/bin
IS_NEW_ENOUGH := import sys; sys.exit(sys.version_info < (3, 11))
# A .venv that is missing, half made, or made by an old Python is made again.
VENV := $(shell $(BIN)/python -c 'import pip; $(IS_NEW_ENOUGH)' 2>/dev/null || echo new-venv)

.PHONY: demo test slow lint bench campaign campaign-databases faults frameworks soak fuzz kubernetes sqlite clean new-venv

demo: .venv/.installed
	$(BIN)/gossipd demo

PYTEST := $(BIN)/pytest --dist worksteal --ignore tests/faults --ignore tests/frameworks
# Many tests wait for a node's timers, so two cores have work for more than two of them.
WORKERS ?= 4
test: .venv/.installed-dev
	$(PYTEST) -n $(WORKERS) -m 'not slow'

slow: .venv/.installed-dev
	$(PYTEST) -n 2 -m slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed
	$(BIN)/python benchmarks/targets.py

SEEDS ?= 10000
FIRST_SEED ?= $(shell $(BIN)/python -c 'import random; print(random.randrange(10**9))')
campaign: .venv/.installed
	$(BIN)/gossipd campaign --first $(FIRST_SEED) --seeds $(SEEDS)

campaign-databases: SEEDS = 5000
campaign-databases: .venv/.installed
	$(BIN)/gossipd campaign --databases --first $(FIRST_SEED) --seeds $(SEEDS)

faults: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal tests/faults

frameworks: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal tests/frameworks

soak: .venv/.installed-dev
	$(BIN)/python -m tests.faults.soak 20

fuzz: .venv/.installed-dev
	$(BIN)/pip install --quiet atheris
	for target in datagram link_packet load links frames digest snapshot cursor bookmarks causes engine eras; do \
		$(BIN)/python -m tests.fuzz $$target -max_total_time=60 || exit 1; \
	done

# docs/testing.md says how to get the programs.
KUBERNETES_PROGRAMS ?= .kubernetes
kubernetes: .venv/.installed-dev
	KUBERNETES_PROGRAMS=$(KUBERNETES_PROGRAMS) $(BIN)/pytest -s tests/deploy/kubernetes/story.py

# A current SQLite, for the tests that use it beside Python's own.
sqlite:
	micromamba create --yes --quiet --prefix $(CURDIR)/.sqlite --override-channels -c conda-forge 'sqlite>=3.51'

clean:
	rm -rf .venv .sqlite dist

new-venv:
	@$(PYTHON) -c '$(IS_NEW_ENOUGH)' 2>/dev/null || { \
		found=$$($(PYTHON) --version 2>&1) || found="not found"; \
		echo "gossipd needs Python 3.11 or later, and $(PYTHON) is $$found." >&2; \
		echo "Install one, and name it: make $(MAKECMDGOALS) PYTHON=python3.11" >&2; \
		exit 1; }
	$(PYTHON) -m venv --clear .venv

.venv/.installed: pyproject.toml $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
