# This workflow has passed actionlint, but has never been run.
name: Checks

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  nox:
    name: ${{ matrix.sessions }} on ${{ matrix.os }}, Python ${{ matrix.python }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        # The tests have a runner to themselves, since PyTorch's build for CUDA takes several GB.
        sessions: [tests, lint types cupy_api docs build]
        python: ["3.11"]
        include:
          - { os: ubuntu-latest, sessions: tests, python: "3.13" }
          - { os: ubuntu-latest, sessions: extended, python: "3.11" }
          - { os: ubuntu-latest, sessions: floors, python: "3.11" }
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install nox
      - if: runner.os != 'macOS' || matrix.sessions != 'tests'
        run: python -m nox -s ${{ matrix.sessions }}
      # This runner has 7 GB, so the parts run one after another, each in one process.
      - if: runner.os == 'macOS' && matrix.sessions == 'tests'
        run: |
          for part in conformance libraries lstsq varpro; do
            python -m nox -s tests -- -m "not extended" "tests/$part"
          done
          python -m nox -s tests -- -m "not extended" --ignore=tests/{conformance,libraries,lstsq,varpro}
