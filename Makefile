PYTHON ?= python3
BIN := .venv/bin
CASH ?= 100000
SYMBOLS ?= AAPL,MSFT
# One worker more than two cores, as tests often wait for a process.
PYTEST := $(BIN)/python -m pytest -n 3 --dist loadfile

# Bytecode is written as modules are first imported, which is far quicker than all of it at install.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: up test test-slow test-setup machine-code browser lint bench

up: .venv/has-nats
	$(BIN)/exchange up --symbols $(SYMBOLS) --simulate --cash $(CASH) $(ARGS)

test: test-setup
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: test-setup
	$(PYTEST) -m slow $(ARGS)

test-setup:
	@$(MAKE) --no-print-directory -j2 machine-code browser

# Once, and not in each of the workers.
machine-code: .venv/has-test
	$(BIN)/python -m exchange.venue.machine_code

# The page is tested in Chromium. Install it where that needs no password; elsewhere its tests skip.
browser:
	@{ command -v chromium || command -v chromium-browser || command -v google-chrome; } >/dev/null || \
	if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && apt-get install -y -qq chromium >/dev/null; \
	fi

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-bench
	$(BIN)/python -m bench $(ARGS)

# One stamp for each extra of pyproject.toml.
.venv/has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --editable ".[$*]"
	touch $@
