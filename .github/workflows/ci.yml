name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - uses: actions/cache@v4
        with:
          path: ~/mne_data
          key: mne-sample-data
      - run: bash .ci/run

  platforms:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    env:
      OPENBLAS_NUM_THREADS: "1"
      MPLBACKEND: agg
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
          cache: pip
      # Without viz3d, the 3D tests are skipped: these machines have no OpenGL.
      - run: python -m pip install ".[full,test]" edfio eeglabio mne-bids pybv pytest-xdist "dask[distributed]"
      - run: mne-ap --version
      - run: python -m pytest -n 2 --dist loadfile
        env:
          MNE_AP_TEST_CACHE: ${{ runner.temp }}/heads
