"""`python -m tests.crash N WORDS...` is `filestore`, killed before its Nth change to the disk.

With CRASHING=migrate it is `filestore-migrate`.
"""

import os
import signal
import sys
from importlib import import_module
from itertools import count

from filestore.fs import disk

CHANGES = ("write", "mkdir", "link", "rename", "unlink", "rmdir", "fsync")


def interfere(step, strike, patch=setattr):
    """Call `strike` just before that change."""
    steps = count(1)

    def watched(real):
        def call(*arguments, **options):
            if next(steps) == step:
                strike()
            return real(*arguments, **options)

        return call

    for name in CHANGES:
        patch(os, name, watched(getattr(os, name)))


if __name__ == "__main__":
    disk._little_is_unwritten = lambda: False  # so that the steps are the same each time
    interfere(int(sys.argv.pop(1)), lambda: os.kill(os.getpid(), signal.SIGKILL))
    import_module(f"{os.environ.get('CRASHING', 'filestore')}.cli").main()
