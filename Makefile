# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Python compiles the few modules that are used, and keeps them. pip would compile them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: stale-venv demo lab test test-long test-lab test-lessons test-browser test-old-cpu test-slow test-install test-device \
	lint export frontend check-export docs bench calibrate calibrate-family calibrate-log-z \
	calibrate-large calibrate-moments calibrate-observables calibrate-tensors calibrate-vectors reproduce

demo: .venv/base.stamp
	mkdir -p out
	$(BIN)/phi4nb free-energy --shape 16x8 --kappa 0.3 --lam 0.022 --figure out/demo.png
	@echo "The figure is in out/demo.png"

# From the top folder, and with Markdown rendered, so that the notebooks' links into docs/ open.
LAB := --notebook-dir=. --LabApp.app_settings_dir=.jupyter nbs/index.ipynb

lab: .venv/lab.stamp
	$(BIN)/jupyter lab $(LAB) $$([ "$$(id -u)" != 0 ] || echo --allow-root)

# Two processes of one thread each are faster than one process of two.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal
# Each repeats whole calculations. They are left out to keep `make test` short.
LONG_TESTS := $(patsubst %,tests/test_%.py,vacua family parallel widgets agenda examples planning curves studies threads journal \
	field_and_boundary masses tensors vectors)

test: .venv/test.stamp
	OMP_NUM_THREADS=1 MPLBACKEND=agg $(BIN)/nbdev-test --n-workers 2 nbs/api
	$(PYTEST) $(addprefix --ignore=,$(LONG_TESTS))

test-long: .venv/test.stamp
	$(PYTEST) $(LONG_TESTS)

# What users open in JupyterLab, at its real size: the lessons, and the explorer in a browser.
test-lab: test-lessons test-browser

LESSONS := OMP_NUM_THREADS=1 MPLBACKEND=agg $(BIN)/nbdev-test --n-workers 2

# The browser's tests run the first notebook. The longer chapters, the paper's figures and the
# solutions are minutes of statistics.
SLOW_LESSONS := [5789]_|1[1-6]_|reproduction

test-lessons: .venv/test.stamp
	$(LESSONS) --skip-folder-re '^([_.]|api$$|solutions$$)' --skip-file-re '^([_.]|index|$(SLOW_LESSONS))'

test-browser: .venv/test.stamp
	$(BIN)/pytest -m browser

# Other instructions round differently, as another machine would.
test-old-cpu: .venv/test.stamp
	NUMBA_CPU_NAME=nehalem NUMBA_CPU_FEATURES= ATEN_CPU_CAPABILITY=default ONEDNN_MAX_CPU_ISA=SSE41 \
	MKL_ENABLE_INSTRUCTIONS=SSE4_2 NPY_DISABLE_CPU_FEATURES="X86_V3 X86_V4 AVX512_ICL AVX512_SPR" $(MAKE) test test-long test-lab

test-slow: .venv/test.stamp
	$(PYTEST) -m slow
	$(LESSONS) --skip-folder-re '^([_.]|api$$|solutions$$)' --file-re '^(index|$(SLOW_LESSONS))'
	$(LESSONS) nbs/tutorials/solutions

# On a device that is only emulated, and on CUDA if there is one.
test-device: .venv/test.stamp
	$(PYTEST) -m emulated
	$(BIN)/pytest -m 'not emulated' tests/test_devices.py

test-install: .venv/test.stamp
	$(BIN)/pytest -m install

lint: .venv/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/ruff check --isolated --select F phi4nb
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# nbdev leaves the module of a deleted notebook behind, so start from nothing.
export: .venv/test.stamp
	find phi4nb -name '*.py' -delete
	$(BIN)/nbdev-export

# The bundle is committed, so only a change to frontend/ needs Node.js. Its first line names its sources.
BUNDLE := phi4nb/widgets/static/explorer.js
FRONTEND_SUM = $$(cat frontend/package.json $(sort $(wildcard frontend/src/*)) | tr -d '\r' | cksum)

frontend:
	cd frontend && npm ci --ignore-scripts --no-audit --no-fund && npx prettier --write --log-level warn src
	frontend/node_modules/.bin/esbuild frontend/src/index.js --bundle --minify --format=esm \
	--target=es2022 --log-level=warning --outfile=$(BUNDLE) --legal-comments=none \
	--banner:js="/* Built by 'make frontend' from the sources with the checksum $(FRONTEND_SUM). Includes:$$(\
	cd frontend/node_modules && for name in chart.js @kurkle/color; do printf '\n\n%s: ' $$name; cat $$name/LICENSE*; done) */"

check-export: .venv/test.stamp
	@head -n 1 $(BUNDLE) | grep -q "$(FRONTEND_SUM)" || { echo "$(BUNDLE) is out of date: run make frontend"; exit 1; }
	@copy=$$(mktemp -d) && cp -r nbs pyproject.toml settings.ini "$$copy" \
	&& (cd "$$copy" && nbdev-export) \
	&& diff -r -x __pycache__ -x py.typed -x static "$$copy/phi4nb" phi4nb; status=$$?; rm -rf "$$copy"; \
	[ $$status = 0 ] || { echo "phi4nb/ is out of date: run make export"; exit 1; }

docs: .venv/docs.stamp
	rm -rf build/source && mkdir -p build/source
	cp -r docs nbs README.md build/source
	$(BIN)/python docs/front_page.py build/source/docs/live-explorer.html
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs build/source build/site
	@echo "The site is in build/site/index.html"

bench: .venv/bench.stamp
	@status=0; for name in speed flows hmc validation hard_points critical devices tensors family vectors research physics widgets scaling; do \
	$(BIN)/python benchmarks/$$name.py || status=1; done; exit $$status

calibrate: calibrate-observables calibrate-moments calibrate-log-z calibrate-family calibrate-tensors calibrate-large \
	calibrate-vectors

calibrate-large: .venv/base.stamp
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/calibrate_large.py

calibrate-vectors: .venv/base.stamp
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/calibrate_vectors.py

calibrate-tensors: .venv/base.stamp
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/calibrate_tensors.py

calibrate-moments: .venv/base.stamp
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/calibrate_moments.py

calibrate-family: .venv/base.stamp
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/calibrate_family.py

calibrate-log-z: .venv/base.stamp
	$(BIN)/python benchmarks/calibrate.py

calibrate-observables: .venv/base.stamp
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/calibrate_observables.py

reproduce: .venv/base.stamp
	$(BIN)/phi4nb reproduce --out out/paper

NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
STALE := $(shell $(BIN)/python $(NEW_ENOUGH) 2>/dev/null || echo stale-venv)

# A .venv from too old a Python, or from one that is gone, is made again.
$(BIN)/python: $(STALE)
	@$(PYTHON) $(NEW_ENOUGH) || { echo "phi4nb needs Python 3.11 or later, but $(PYTHON) is" \
	"$$($(PYTHON) --version 2>&1). Try: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv --clear .venv

.venv/base.stamp: settings.ini setup.py constraints.txt $(STALE) | $(BIN)/python
	$(INSTALL) .
	touch $@

# One call of pip is quicker than three.
.venv/ci.stamp: settings.ini setup.py constraints.txt $(STALE) | $(BIN)/python
	$(INSTALL) '.[test,docs]'
	touch .venv/base.stamp .venv/test.stamp .venv/docs.stamp $@

.venv/%.stamp: .venv/base.stamp
	$(INSTALL) '.[$*]'
	touch $@
