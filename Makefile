PYTHON ?= python3
BIN := .venv/bin

# The tests start many interpreters, and each would compile its imports afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs lint test test-clients test-fast test-oldest

demo: .venv/.installed
	$(BIN)/rmab compare

# Any warning, such as of a broken link, fails the build. The site opens at build/site/index.html.
docs: .venv/.installed-dev
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build -q -W -d build/doctrees docs build/site

test: lint
	$(BIN)/pytest -n auto --dist worksteal

test-fast: .venv/.installed-dev
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Other RL libraries pin their own versions of Gymnasium and pandas, so they get an environment apart.
test-clients: .venv-clients/.installed
	.venv-clients/bin/pytest tests/clients

test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/pytest -n auto --dist worksteal

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

# torch comes first, so that the extras do not choose another build of it.
.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile torch==2.13.0
	$(BIN)/pip install --quiet --no-compile -e ".[sb3,cluster,dev]"
	touch $@ .venv/.installed

.venv-clients/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/pip install --quiet --no-compile "pip>=25.1" torch==2.13.0
	$(@D)/bin/pip install --quiet --no-compile -e ".[sb3]" --group clients
	touch $@

# Each `name>=version` in pyproject.toml becomes the constraint `name==version`.
.venv-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	sed -n '/^dependencies/,/^test /p' $< | grep -oE '[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' \
		| sed -E 's/(\[.*\])?>=/==/' > $(@D)/oldest.txt
	$(@D)/bin/pip install --quiet --no-compile torch==2.13.0
	$(@D)/bin/pip install --quiet --no-compile -c $(@D)/oldest.txt -e ".[sb3,cluster,test]"
	touch $@
