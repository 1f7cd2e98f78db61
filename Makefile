# Every target first installs whatever it lacks: see docs/installation.md.
STACK := scripts/with-stack
# The demo's mesh is too small to gain from more.
DEMO_RANKS ?= $(shell n=$$(env -u OMP_NUM_THREADS nproc); echo $$((n < 8 ? n : 8)))

.PHONY: demo test lint test-packages validate bench

demo:
	@$(STACK) mpiexec -n $(DEMO_RANKS) thermoflow optimize cases/boussinesq/pinwheel.toml \
		--set mesh.cells=16 --set time.step=1/16 --out runs/demo --overwrite
