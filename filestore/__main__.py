"""Runs the `filestore` command, for `python -m filestore`."""

from filestore.cli import main

if __name__ == "__main__":
    main()
