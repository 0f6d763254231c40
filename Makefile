PYTHON ?= python3
BIN := .venv/bin

.PHONY: bench bytecode demo docs site test test-tier2 soak mutation lint install

demo: install
	$(BIN)/steadyloop demo $(ARGS)

test: .venv/.test bytecode
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

# Tests start hundreds of processes. Under PYTHONDONTWRITEBYTECODE each would compile the source.
bytecode: install
	@$(BIN)/python -m compileall -q controller plant_emulator steadyloop

# The tables of keys, from the schema.
docs: install
	$(BIN)/python docs/keys.py

# The manual as a searchable site, in site/. A link that leads nowhere fails the build.
site: .venv/.site
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going --fresh-env docs site

# Needs what .ci/tools installs.
test-tier2: .venv/.test .venv/.browser bytecode
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder -m tier2 $(ARGS)

# make bench ARGS="--quick loops"
bench: .venv/.bench
	@$(BIN)/python -m benchmarks $(ARGS)

# For example: make soak ARGS="wall-clock --duration 8h --seed 7"
soak: install
	$(BIN)/python -m tests.soak $(ARGS)

# Spoils the code that grants leave, checks signals, bounds outputs and checks roles, one small
# change at a time, and lists the changes that tests/guards does not notice.
GUARDS := '*.ports.*' '*.handshake.*' '*.modes.x_settle*' '*.signals.*' '*.outputs.*' \
	'*User*may_*' '*Commands*_admit_*' '*Commands*_is_permitted_stop_*'
mutation: .venv/.test .venv/.mutation
	$(BIN)/mutmut run $(GUARDS)
	$(BIN)/mutmut results | grep -v 'not checked'

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/.run

.venv/.run: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

# One stamp per optional dependency group of pyproject.toml.
.venv/.%: .venv/.run
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
