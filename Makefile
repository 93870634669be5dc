PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint bench clean

# With ORIGIN=https://git.example.com this serves that host; without, it runs the demo.
run: $(VENV)/.run
	$(BIN)/cacheproxy $(if $(ORIGIN),serve --origin '$(ORIGIN)',demo) $(ARGS)

test: $(VENV)/.test
	$(BIN)/pytest -n 3 $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict cacheproxy
	$(BIN)/lint-imports

# REPO is a local repository (default: a generated one); OTHER is another running cache's URL.
bench: $(VENV)/.test
	$(BIN)/python -m benchmarks $(if $(REPO),--repo '$(REPO)') $(if $(OTHER),--other '$(OTHER)') $(ARGS)

clean:
	rm -rf $(VENV) dist .hypothesis .*_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "cacheproxy needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
