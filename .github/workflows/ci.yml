name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        command: [.ci/run, make test-clients, make test-oldest]
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: ${{ matrix.command }}
        env:
          PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu

  # The package without torch: the simulators, their cache, the solvers, the workers and the command.
  platforms:
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.14" }
          - { os: ubuntu-latest, python: "3.15" }
          - { os: macos-latest, python: "3.14" }
          - { os: windows-latest, python: "3.14" }
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install -e ".[cluster,test]"
      - run: rmab compare
      - run: rmab leaderboard --quick --scenarios EVCharging --workers 2 --out "$RUNNER_TEMP/board"
      - run: >-
          python -m pytest -n auto --dist worksteal
          --ignore tests/envs/test_input.py
          tests/envs tests/solvers tests/compare/test_workers.py tests/test_install.py
        env:
          PYTHONUTF8: "1" # the tests read what the package writes, which is UTF-8 everywhere
