PYTHON ?= python3
VENV ?= .venv
# The tests of a missing extra are skipped. Add `sumo` (800 MB) to run those of SUMO too.
EXTRAS ?= dev,v2x,cluster,tables

BIN := $(VENV)/bin
comma := ,
WITH_EXTRAS := $(VENV)/.with-$(subst $(comma),-,$(EXTRAS))
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt

.PHONY: demo install quick test lint bench schemas

demo: install
	$(BIN)/rsu demo

install: $(VENV)/.installed

# The pure packages: game, protocol, scheduling, unit and safety. The files left out are the slowest.
quick: $(WITH_EXTRAS)
	$(BIN)/python -m pytest --quiet tests/core tests/game tests/safety \
		--ignore tests/safety/test_false_alarms.py \
		$(addprefix --ignore tests/game/,test_docs.py test_live.py test_pair.py) $(ARGS)

test: $(WITH_EXTRAS)
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal $(ARGS)

lint: $(WITH_EXTRAS)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(WITH_EXTRAS)
	$(BIN)/python -m benchmarks $(ARGS)

schemas: install
	$(BIN)/python docs/schemas/make.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("rsu needs Python 3.11 or later" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV); this takes about a minute."
	$(INSTALL) --quiet --editable .
	@touch $@

$(WITH_EXTRAS): pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --quiet --editable '.[$(EXTRAS)]'
	@touch $@ $(VENV)/.installed
