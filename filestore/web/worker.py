"""The worker class, under the name that a gunicorn.conf.py copied from release 1.1 gives."""

from filestore.http.worker import Worker

__all__ = ["Worker"]
