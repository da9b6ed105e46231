"""The web server: a Flask app of its own, or an extension to someone else's."""

import os
from collections.abc import Mapping

from flask import Flask, current_app

from filestore.adapter import Adapter
from filestore.inputs.config import load_settings
from filestore.web.routes import build_app, register
from filestore.web.service import Service

__all__ = ["Filestore", "create_app"]


def create_app(environ: Mapping[str, str] | None = None) -> Flask:
    """Return the file server, configured by the environment or by the mapping in its place."""
    return build_app(load_settings(environ))


class Filestore:
    """A Flask extension that serves the store from an application of your own.

    Settings come from `app.config`, then from the environment. Files are served under the path
    of REPOSITORY_FILESTORE_HOST, and the other routes under `url_prefix`.
    """

    def __init__(self, app: Flask | None = None, *, url_prefix: str = "") -> None:
        self._url_prefix = url_prefix
        if app:
            self.init_app(app)

    def init_app(self, app: Flask) -> None:
        """Add the store's routes to `app`."""
        given = {name: str(value) for name, value in app.config.items() if value is not None}
        app.extensions["filestore"] = service = Service(load_settings(os.environ | given))
        register(app, service, self._url_prefix)

    @property
    def adapter(self) -> Adapter:
        """The current application's adapter."""
        service: Service = current_app.extensions["filestore"]
        return service.adapter
