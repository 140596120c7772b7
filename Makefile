PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
LOWEST := .venv-lowest
INSTALL := install --quiet --no-compile --constraint constraints.txt
NET3 = $$($(BIN)/python -c "import wntr; print(wntr.library.model_library.get_filepath('Net3'))")
HAS_CHROMIUM := command -v chromium || command -v chromium-browser || command -v google-chrome
# The install compiles nothing, so what is imported must be cached then: the tests start many processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: browser system-browser demo test suite lint docs lowest pictures tutorials

demo: $(READY)
	$(BIN)/gpgraph demo

# Side by side: the browser installs while the packages do, and the linters run while the tests do.
test:
	$(MAKE) --jobs lint suite

suite: $(READY) browser
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Every snippet of the README and the manual, with each dependency at the lowest version that pyproject.toml allows.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,/^peers/p' pyproject.toml | grep -oE '[a-z-]+(\[[a-z]+\])?>=[0-9.]+' \
		| sed 's/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/pip $(INSTALL) torch uv
	$(LOWEST)/bin/uv pip $(INSTALL) --python $(LOWEST)/bin/python --requirement $(LOWEST)/pins.txt --editable . ax-platform pytest
	OMP_NUM_THREADS=1 $(LOWEST)/bin/pytest -q tests/test_docs.py -k every_snippet -W ignore::DeprecationWarning

# With --quiet, --strict would miss every warning.
docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# The report is tested in Chromium: the machine's own, Debian's, or else Playwright's.
browser: $(READY) system-browser
	@$(HAS_CHROMIUM) || $(BIN)/playwright install chromium

system-browser:
	@$(HAS_CHROMIUM) || (apt-get update -qq && apt-get install -y -qq --no-install-recommends chromium) \
		|| echo "Playwright's Chromium will be used."

pictures: $(READY)
	$(BIN)/gpgraph demo -o docs/demo.png
	$(BIN)/gpgraph fit tutorials/net3-readings.csv -o net3.gpgraph --graph "$(NET3)"
	$(BIN)/gpgraph predict net3.gpgraph tutorials/net3-tomorrow.csv -o net3.csv --plot docs/how-to/net3-tomorrow.png
	sed 's/^\[END\]/[CONTROLS]\nLINK 229 CLOSED AT TIME 16\nLINK 229 OPEN AT TIME 18\n[END]/' "$(NET3)" > net3-works.inp
	$(BIN)/gpgraph simulate net3.gpgraph net3-works.inp --plot docs/how-to/works.png

tutorials: $(READY)
	$(BIN)/python tutorials/execute.py

# uv is several times quicker, but reads none of pip's settings. So pip picks torch's build, and stands in if uv fails.
$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip $(INSTALL) torch uv
	$(BIN)/uv pip $(INSTALL) --python $(BIN)/python --editable ".[dev]" || $(BIN)/pip $(INSTALL) --editable ".[dev]"
	touch $@
