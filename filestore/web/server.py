"""The names that a gunicorn.conf.py copied from release 1.0 or 1.1 imports."""

from filestore.http.server import ACCESS_LOG_FORMAT, THREADS

__all__ = ["ACCESS_LOG_FORMAT", "THREADS"]
