PYTHON ?= python3
BIN := .venv/bin
SYMBOLS ?= AAPL,MSFT

.PHONY: up test lint bench

up: .venv/has-nats
	$(BIN)/exchange up --symbols $(SYMBOLS) --simulate $(ARGS)

test: .venv/has-test browser
	$(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

lint: .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-bench
	$(BIN)/python -m bench $(ARGS)

# The page is tested in Chromium. Install it where that needs no password; elsewhere its tests skip.
.PHONY: browser
browser:
	@{ command -v chromium || command -v chromium-browser || command -v google-chrome; } >/dev/null || \
	if [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && apt-get install -y -qq chromium >/dev/null; \
	fi

# One stamp for each extra of pyproject.toml.
.venv/has-%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
