# Every target first installs whatever it lacks: see docs/installation.md.
STACK := scripts/with-stack
# The demo's mesh is too small to gain from more.
DEMO_RANKS ?= $(shell n=$$(env -u OMP_NUM_THREADS nproc); echo $$((n < 8 ? n : 8)))
DEMO_FOLDER ?= runs/demo

.PHONY: demo check test lint bytecode test-packages validate validate-64 validate-heart bench docs site gallery

demo:
	@$(STACK) mpiexec -n $(DEMO_RANKS) thermoflow optimize cases/boussinesq/pinwheel.toml \
		--set mesh.cells=16 --set time.step=1/16 --out $(DEMO_FOLDER) --overwrite

QUICK_TESTS := $(addprefix tests/,adjoint api case geometry internals language linalg optimize readers \
	store elements/goals physics/test_blood.py physics/test_weak_terms.py project/test_layout.py)

check: lint bytecode
	$(STACK) pytest --quiet --numprocesses 2 --dist loadgroup $(QUICK_TESTS)

# Tests marked `mpi` run twice: with the rest on one rank, then on two.
test: lint bytecode test-packages
	$(STACK) pytest --numprocesses 2 --dist loadgroup
	$(STACK) mpiexec -n 2 pytest --quiet -m 'mpi and not validation'

lint:
	$(STACK) ruff check
	$(STACK) ruff format --check
	$(STACK) mypy
	$(STACK) lint-imports

# Tests start many processes. Where Python is told to cache no bytecode, each would compile it anew.
bytecode:
	@$(STACK) python -m compileall -q thermoflow tests/helpers

test-packages:
	@bash -c 'source scripts/stack.sh && apt_install "$${TEST_PACKAGES[@]}"'

docs:
	$(STACK) python scripts/references.py

# The pinned theme would print an advertisement for its successor at every build.
site:
	NO_MKDOCS_2_WARNING=1 $(STACK) --tests mkdocs build
	@echo "Open $(CURDIR)/site/index.html"

# The targets that take hours go on where they stopped. PART=NAME chooses parts; FRESH=1 starts anew.
PARTS = $(PART) $(if $(filter-out 0,$(FRESH)),--fresh)

gallery:
	$(STACK) python scripts/gallery.py $(PARTS)

validate:
	$(STACK) --tests python scripts/parts.py validate $(PARTS)

WIDE_TESTS := $(addprefix tests/,geometry/test_geometry.py elements/solvers elements/test_derivatives.py \
	elements/schemes/test_projection.py grids/lattice/test_lattice_derivatives.py linalg store \
	builder/test_sizes.py record/test_control_shares.py)

# It builds a second stack. Two ranks meet all the indices that one does.
validate-64: export THERMOFLOW_INDEX_BITS = 64
validate-64:
	$(STACK) mpiexec -n 2 pytest --quiet -m 'mpi and not validation' $(WIDE_TESTS)
	$(STACK) pytest --quiet tests/compatibility

# It takes hours. Its runs are kept in runs/heart, and after a stop they go on from there.
validate-heart:
	$(STACK) pytest -m heart --capture no --timeout 0

bench:
	@$(STACK) --tests python scripts/parts.py bench $(PARTS) --check
	@bash -c 'source scripts/stack.sh && apt_install "$${BENCH_PACKAGES[@]}"'
	$(STACK) python -m pip install --quiet --constraint scripts/pins.txt --requirement benchmarks/peers.txt
	$(STACK) --tests python scripts/parts.py bench $(PARTS)
