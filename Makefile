PYTHON ?= python3
VENV ?= .venv

BIN := $(VENV)/bin
INSTALL_TOOLS := PYTHON="$(PYTHON)" sh scripts/install_tools.sh
# The package allows a range of torch; this version has a CPU wheel.
TORCH := torch==2.13.0

.PHONY: demo test quick lint matrix benchmark conformance demo-tools test-tools
# Two runs of apt, or of pip, would clash. One of each does not.
ifeq ($(MAKELEVEL),0)
.NOTPARALLEL:
endif
# The tests start many Pythons, each of which would compile the whole package.
unexport PYTHONDONTWRITEBYTECODE

demo: demo-tools $(VENV)/.installed-demo
	$(BIN)/python examples/embbert/demo.py

# A thread each, since the two workers already fill two cores.
test quick: | $(BIN)/pip
	$(MAKE) --jobs=2 test-tools lint
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal $(SELECTION)

quick: SELECTION := -m "not slow"

# Examples have scripts of the same name, so mypy reads each apart.
lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy tvm_tiny benchmarks
	for example in examples/*/; do $(BIN)/mypy $$example || exit 1; done

matrix: test-tools $(VENV)/.installed-dev
	$(BIN)/pytest tests/aot/test_toolchain_matrix.py --full-matrix

benchmark: test-tools $(VENV)/.installed-dev
	$(BIN)/python benchmarks/run.py
	$(BIN)/python benchmarks/shapes.py
	$(BIN)/python benchmarks/length.py
	$(BIN)/python benchmarks/tinyformer.py
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/scaling.py

conformance: test-tools $(VENV)/.installed-dev
	$(BIN)/python benchmarks/conformance.py

demo-tools:
	@$(INSTALL_TOOLS) cortex-m

test-tools:
	@$(INSTALL_TOOLS) cortex-m cc clang git cmake

# Named by pip, which a half-made environment lacks.
$(BIN)/pip:
	@$(INSTALL_TOOLS) venv
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-demo: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install -e ".[text]"
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --no-compile -e ".[train,dev]" "$(TORCH)"
	touch $(VENV)/.installed-demo $@
