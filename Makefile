PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# pip compiles nothing, so what is imported must be cached then: the tests start many processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: browser demo test lint docs tutorials

demo: $(READY)
	$(BIN)/gpgraph demo

test: $(READY)
	$(MAKE) --jobs --output-sync lint docs browser
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(READY)
	$(BIN)/mkdocs build --strict --quiet

# The report is tested in Chromium: the machine's own, Debian's, or else Playwright's.
browser: $(READY)
	@command -v chromium || command -v chromium-browser || command -v google-chrome \
		|| (apt-get update -qq && apt-get install -y -qq chromium) || $(BIN)/playwright install chromium

tutorials: $(READY)
	$(BIN)/python tutorials/execute.py

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@
