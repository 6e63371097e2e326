PYTHON ?= python3
DEVICE ?= cuda
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
READY := $(VENV)/.built
CORE := $(wildcard csrc/*/*) csrc/write_tuning.py torch_stiefel_log/tuning.py setup.py

.PHONY: demo test soak lint strict-core sanitize examples kv-cache molecules paper bench
.PHONY: docs wrist-comparison fine-tune reduced-models check-deepspeed check-gpu check-windows
.PHONY: compilers check-arm wheel check-package check-oldest check-newest check-install

# CONFIG may name a config of your own, such as one that reads your recordings.
demo: $(READY)
	$(BIN)/python examples/wrist.py $(or $(CONFIG),configs/wrist.toml)

wrist-comparison: $(READY)
	$(BIN)/python examples/wrist.py configs/wrist_comparison.toml

test: $(READY)
	$(BIN)/python -m pytest -q -n 2

soak: $(READY)
	$(BIN)/python -m pytest -q -n 2 -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror csrc/*/*
	$(BIN)/python csrc/write_tuning.py build/lint
	$(BIN)/clang-tidy --quiet csrc/binding/module.cpp -- -std=c++17 -Icsrc -Ibuild/lint \
		-DCORE_NAME=_real -DCORE_SCALAR=double \
		$$($(BIN)/python -m pybind11 --includes | sed 's/-I/-isystem /g')

strict-core: $(INSTALLED)
	TSL_PORTABLE=1 TSL_CORE_FLAGS="-Wall -Wextra -Werror" \
		$(BIN)/python setup.py -q build_ext --inplace --force
	touch $(READY)

sanitize: $(INSTALLED)
	bash .ci/sanitize $(BIN)/python

compilers: $(INSTALLED)
	bash .ci/compilers $(BIN)/python

check-arm: $(INSTALLED)
	bash .ci/check-arm $(BIN)/python

wheel: $(INSTALLED)
	bash .ci/wheel $(BIN)/python

examples: $(READY)
	$(BIN)/python examples/digits.py configs/digits.toml
	$(BIN)/python examples/hermite.py configs/hermite.toml
	$(BIN)/python examples/indian_pines.py configs/indian_pines.toml
	$(BIN)/python examples/stiefel_weights.py configs/stiefel_weights.toml

docs: $(READY)
	$(BIN)/python -m sphinx -q -W --keep-going -E -b html docs build/site

kv-cache: $(READY)
	$(BIN)/python examples/kv_cache.py configs/kv_cache.toml

fine-tune: $(READY)
	$(BIN)/python examples/fine_tune.py configs/fine_tune.toml

# CONFIG may name a config of your own, such as one that reads your file.
reduced-models: $(READY)
	$(BIN)/python examples/reduced_models.py $(or $(CONFIG),configs/reduced_models.toml)

molecules: $(READY)
	$(BIN)/python -m pip install -q qm9pack
	$(BIN)/python examples/molecules.py configs/molecules.toml

# The matrices are small, so further threads only wait for each other.
paper: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python examples/reproduce_paper.py configs/paper/*.toml

bench: strict-core
	$(BIN)/python -m pip install -q geomstats==2.8.0 pogo-torch
	PYTHONPATH=examples $(BIN)/python benchmarks/run.py

check-package: $(INSTALLED)
	bash .ci/check-package $(BIN)/python

check-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install -q -r requirements-oldest.txt
	.venv-oldest/bin/python -m pytest -q -n 2

# In a venv of its own, since transformers and accelerate load DeepSpeed wherever they find it.
check-deepspeed:
	$(PYTHON) -m venv .venv-deepspeed
	TSL_NO_CORE=1 .venv-deepspeed/bin/python -m pip install -q \
		$$(grep '^torch==' requirements-dev.txt) -e '.[deepspeed]' hypothesis pytest
	.venv-deepspeed/bin/python -m pytest -q -m deepspeed tests/integration/test_deepspeed.py

check-gpu: $(READY)
	bash .ci/check-gpu $(BIN)/python $(DEVICE)

check-windows: $(INSTALLED)
	bash .ci/check-windows $(BIN)/python

check-newest: $(INSTALLED)
	bash .ci/check-newest $(BIN)/python $(PYTHON) tests

check-install: $(INSTALLED)
	bash .ci/check-newest $(BIN)/python $(PYTHON) readme

# The core is left to the next rule, so that it is compiled once.
$(INSTALLED): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv $(VENV)
	TSL_NO_CORE=1 $(BIN)/python -m pip install -q -r requirements-dev.txt
	touch $@

# An old core must not outlive a build that fails.
$(READY): $(INSTALLED) $(CORE)
	rm -f torch_stiefel_log/solvers/core/*.so
	$(BIN)/python setup.py -q build_ext --inplace --force
	touch $@
