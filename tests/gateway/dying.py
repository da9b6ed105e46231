"""`filestore`, whose worker is killed before a request's Nth change, as `Die-Before: N` asks."""

import os
import signal

from flask import has_request_context, request

from filestore.cli import main
from filestore.gateway.upstream import Upstream
from filestore.store import disk
from tests.crash import CHANGES


def step():
    if has_request_context() and "Die-Before" in request.headers:
        request.environ["steps"] = request.environ.get("steps", 0) + 1
        if request.environ["steps"] == int(request.headers["Die-Before"]):
            os.kill(os.getpid(), signal.SIGKILL)


def watched(real):
    def call(*arguments, **options):
        step()
        return real(*arguments, **options)

    return call


if __name__ == "__main__":
    disk._little_is_unwritten = lambda: False  # so that the steps are the same each time
    for name in CHANGES:
        setattr(os, name, watched(getattr(os, name)))
    Upstream.send = watched(Upstream.send)
    main()
