PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# pip compiles nothing, so what is imported must be cached then: the tests start many processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: browser demo test lint docs pictures tutorials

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
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet

# The report is tested in Chromium: the machine's own, Debian's, or else Playwright's.
browser: $(READY)
	@command -v chromium || command -v chromium-browser || command -v google-chrome \
		|| (apt-get update -qq && apt-get install -y -qq chromium) || $(BIN)/playwright install chromium

pictures: $(READY)
	$(BIN)/gpgraph demo -o docs/demo.png
	$(BIN)/gpgraph fit tutorials/net3-readings.csv -o net3.gpgraph \
		--graph "$$($(BIN)/python -c "import wntr; print(wntr.library.model_library.get_filepath('Net3'))")"
	$(BIN)/gpgraph predict net3.gpgraph tutorials/net3-tomorrow.csv -o net3.csv --plot docs/how-to/net3-tomorrow.png

tutorials: $(READY)
	$(BIN)/python tutorials/execute.py

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	touch $@
