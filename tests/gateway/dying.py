"""`filestore`, whose worker is killed before a request's Nth change, as `Die-Before: N` asks."""

import os
import signal
import threading

from filestore.cli import main
from filestore.fs import disk
from filestore.gateway.app import GatewayApp
from filestore.gateway.upstream import Upstream
from tests.crash import CHANGES

countdown = threading.local()


def step():
    countdown.steps = getattr(countdown, "steps", 0) - 1
    if countdown.steps == 0:
        os.kill(os.getpid(), signal.SIGKILL)


def answer(app, request, real=GatewayApp.answer):
    countdown.steps = int(request.headers.get("Die-Before", 0))
    return real(app, request)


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
    GatewayApp.answer = answer
    main()
