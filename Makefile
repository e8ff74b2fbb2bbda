PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
UV_INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python
CASH ?= 100000
SYMBOLS ?= AAPL,MSFT
BROWSERS := chromium-headless-shell chromium chromium-browser google-chrome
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
	@$(MAKE) --no-print-directory -j3 machine-code .venv/bytecode browser

# Each is made once, and not in each of the workers.
machine-code: .venv/has-test
	$(BIN)/python -m exchange.venue.machine_code

.venv/bytecode: .venv/has-test
	-nice $(BIN)/python -m pytest --collect-only >/dev/null
	touch $@

# The page is tested in Chromium. Install it where that needs no password; elsewhere its tests skip.
browser:
	@for each in $(BROWSERS); do command -v $$each >/dev/null && exit; done; \
	if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && apt-get install -y -qq chromium-headless-shell >/dev/null; \
	fi

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-bench
	$(BIN)/python -m bench $(ARGS)

# One stamp for each extra of pyproject.toml. uv takes a tenth of pip's time, but does not read
# pip's settings, so pip takes over where only a mirror can be reached.
.venv/has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	{ test -x $(BIN)/uv || $(PIP_INSTALL) uv; } && $(UV_INSTALL) --editable ".[$*]" || \
		$(PIP_INSTALL) --editable ".[$*]"
	touch $@
