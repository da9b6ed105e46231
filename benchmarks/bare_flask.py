"""The peer for the file server: Flask's `send_file`, and nothing else."""

import os

from flask import Flask, Response, send_file

app = Flask(__name__)


@app.get("/")
def send() -> Response:
    return send_file(os.environ["FILE"])
