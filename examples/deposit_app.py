"""A small deposit app. It is the same whether the bytes go to bags, to Fedora, or to both.

    flask --app examples/deposit_app.py run

It has no logins, so keep it on loopback.
"""

from urllib.parse import quote, urlsplit

from flask import Flask, Response, abort, redirect, render_template, request, send_file, url_for
from werkzeug.wrappers import Response as BaseResponse

from filestore import FilestoreError, InputError, NotFoundError, adapter_from_env

app = Flask(__name__)
adapter = adapter_from_env()


@app.get("/")
def show() -> str:
    object_id = request.args.get("id", "").strip()
    versions = adapter.versions(object_id) if object_id else []
    return render_template("deposit.html", object_id=object_id, versions=versions)


@app.post("/")
def deposit() -> BaseResponse:
    if request.origin and urlsplit(request.origin).netloc != request.host:
        abort(403, "Another site may not send this form.")
    object_id, upload = request.form["id"].strip(), request.files["file"]
    if not upload.filename:
        raise InputError("No file was chosen. Choose one.")
    message = request.form.get("message") or None
    adapter.deposit(
        object_id, upload.stream, upload.filename, upload.mimetype or None, message=message
    )
    return redirect(url_for("show", id=object_id), 303)


@app.get("/download/<int:version>")
def download(version: int) -> Response:
    object_id = request.args["id"]
    stored = next((each for each in adapter.versions(object_id) if each.version == version), None)
    if not stored:
        raise NotFoundError(f"{object_id} has no version {version}.")
    response = send_file(adapter.open(object_id, version), stored.mime_type)
    name = quote(stored.filename or "file", safe="", errors="replace")
    response.headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{name}"
    return response


@app.errorhandler(FilestoreError)
def explain(error: FilestoreError) -> tuple[str, int]:
    status = (
        404 if isinstance(error, NotFoundError) else 400 if isinstance(error, InputError) else 500
    )
    return render_template(
        "deposit.html", object_id=request.values.get("id", ""), error=error
    ), status
