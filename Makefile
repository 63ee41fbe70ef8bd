# Each target makes an environment of its own, with the extra of the same name.
PYTHON ?= python3
VENV ?= .venv
PYTEST_FLAGS ?= -m "not thorough"

.PHONY: demo test lint promises notebooks docs benchmark

demo: $(VENV)-demo/ready
	$(<D)/bin/vral demo

test: $(VENV)-test/ready
	$(<D)/bin/pytest -n 2 $(PYTEST_FLAGS)

lint: $(VENV)-test/ready
	$(<D)/bin/ruff check .
	$(<D)/bin/ruff format --check .
	$(<D)/bin/lint-imports --no-cache
	$(<D)/bin/pyright --pythonpath $(<D)/bin/python

promises: $(VENV)-test/ready
	$(<D)/bin/pytest tests/promises

notebooks: $(VENV)-notebook/ready
	PATH="$(abspath $(<D))/bin:$$PATH" jupyter execute notebooks/*.ipynb

docs: $(VENV)-docs/ready
	$(<D)/bin/mkdocs build --strict

benchmark: $(VENV)-benchmark/ready
	$(<D)/bin/python -m benchmarks.speed

$(VENV)-%/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".$(if $(filter demo,$*),,[$*])"
	touch $@
