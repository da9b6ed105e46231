name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    # Debian, for its Chromium package. Privileged, since some tests mount disk images of their own.
    container:
      image: python:3.11-bookworm
      options: --privileged
    steps:
      - uses: actions/checkout@v4
        with:
          path: main
      # The tests on other people's files need the four archives that CONTRIBUTING.md lists.
      - name: Fetch the test archives
        env:
          URL: ${{ vars.TEST_DATA_URL }}
        run: |
          : "${URL:?Set the repository variable TEST_DATA_URL to the folder that has the archives}"
          mkdir -p shared/data
          for name in bagit ocfl fedora3 boar; do
            curl --fail --silent --show-error --location -o "shared/data/$name.tar.gz" "$URL/$name.tar.gz"
          done
      - run: bash main/.ci/run
