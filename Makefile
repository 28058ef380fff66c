PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench campaign faults soak fuzz clean

demo: .venv/.installed
	$(BIN)/gossipd demo

test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed
	$(BIN)/python benchmarks/targets.py

campaign: .venv/.installed
	$(BIN)/gossipd campaign --seeds 10000

faults: .venv/.installed-dev
	$(BIN)/pytest tests/faults

soak: .venv/.installed-dev
	$(BIN)/python -m tests.faults.soak 20

fuzz: .venv/.installed-dev
	$(BIN)/pip install --quiet atheris
	for target in datagram link_packet links frames digest snapshot cursor engine; do \
		$(BIN)/python -m tests.fuzz $$target -max_total_time=60 || exit 1; \
	done

clean:
	rm -rf .venv dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed
