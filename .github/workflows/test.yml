name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    env:
      MFM_DATA: ${{ github.workspace }}/data
      MFM_REQUIRE_DATA: "1"
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: requirements*.lock
      - uses: actions/cache@v4
        with:
          path: data
          key: data-${{ hashFiles('mfm/data/_downloads.py') }}
      - run: make env
      - name: Fetch the data
        run: for name in $(sed -n 's/^tst_flags = //p' settings.ini); do .venv/bin/mfm fetch "$name"; done
      - run: make test
      - uses: quarto-dev/quarto-actions/setup@v2
        with:
          version: 1.9.38
      - run: make docs
      - run: make test-scverse
      - run: make test-versions
      - uses: actions/upload-artifact@v4
        with:
          name: docs
          path: _docs
