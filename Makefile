PYTHON ?= python3
VENV ?= .venv
OLDEST ?= .venv-oldest
BIN := $(VENV)/bin
# Most of these packages' modules are never imported, so they are compiled on first use, and kept.
INSTALL := $(BIN)/pip install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE
# One thread for each process. And glibc keeps the memory of freed tensors, which halves the time in the kernel.
MALLOC := glibc.malloc.hugetlb=1:glibc.malloc.mmap_threshold=268435456:glibc.malloc.trim_threshold=1073741824:glibc.malloc.top_pad=67108864
RUN := OMP_NUM_THREADS=1 GLIBC_TUNABLES=$(MALLOC)

.PHONY: demo install test quick pytest test-oldest lint docs pictures bench

demo: $(VENV)/.core
	$(BIN)/torchpce demo --report demo.html

install: $(VENV)/.all

# The type checks use one core, so the tests run beside them.
test: install
	$(MAKE) --no-print-directory --jobs 3 lint docs pytest

pytest: $(VENV)/.test
	$(RUN) $(BIN)/pytest -n 2 --dist worksteal

QUICK := models promises/test_interface.py promises/test_stored.py statistics/test_tails.py statistics/test_sobol.py \
	fitting/test_new_member.py estimators/test_from_function.py core expansion/test_expansion.py inputs/test_inputs.py
quick: $(VENV)/.test
	$(BIN)/ruff check .
	$(RUN) $(BIN)/pytest -q -n 2 --dist worksteal $(addprefix tests/,$(QUICK))

# The tests at the least version that pyproject.toml allows of each dependency, in an environment of their own.
test-oldest: $(OLDEST)/.ready
	$(RUN) $(OLDEST)/bin/python -m pytest -n 2 --dist worksteal

$(OLDEST)/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -n '/^dependencies/,/^]/s/ *"\([^>]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(OLDEST)/floors.txt
	echo "pyarrow<21" >> $(OLDEST)/floors.txt  # Later ones refuse the oldest NumPy.
	$(OLDEST)/bin/pip install --quiet --no-compile --constraint $(OLDEST)/floors.txt --editable ".[test]"
	touch $@

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy tests/typing/user_script.py
	$(BIN)/lint-imports

# Sphinx builds a fresh copy, so that every tutorial runs again and none leaves a file behind.
docs: $(VENV)/.docs
	rm -rf build/manual site
	mkdir -p build
	cp -R docs build/manual
	mv build/manual/tutorials build/manual/scripts
	cp CHANGELOG.md build/manual/changelog.md
	$(RUN) $(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/manual/.doctrees build/manual site

# The two pictures that the repository holds. This needs Chromium.
pictures: $(VENV)/.test
	$(BIN)/python docs/tools/pictures.py

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# torch goes in first, so that the range in pyproject.toml finds it satisfied.
$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch==2.13.0
	$(INSTALL) --editable .
	touch $@

$(VENV)/.all: $(VENV)/.core
	$(INSTALL) --editable ".[test,docs]"
	touch $@ $(VENV)/.test $(VENV)/.docs

# One stamp for each extra of pyproject.toml.
$(VENV)/.test $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: $(VENV)/.core
	$(INSTALL) --editable ".[$*]"
	touch $@
