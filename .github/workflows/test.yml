name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        # The oldest Python that we support, and a newer one, which gets newer libraries.
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install Qt's libraries and a virtual screen
        if: runner.os == 'Linux'
        working-directory: scripts
        run: sudo python3 -B -c "import dev; dev.install_system_packages()"
      - name: Install software OpenGL
        if: runner.os == 'Windows'
        uses: pyvista/setup-headless-display-action@v4
      - name: Run the tests
        shell: bash
        # The real test data cannot be published. Its tests fail where CI is set, and skip otherwise.
        run: |
          unset CI
          python scripts/dev.py test --all
