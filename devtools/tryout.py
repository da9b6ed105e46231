"""`make run`: the file server and the example deposit app, on a local store."""

import os
import sys
from pathlib import Path

from devtools.processes import (
    PROJECT,
    deposit_app,
    file_server,
    free_port,
    local_settings,
    wait_for_interrupt,
)
from filestore import FilestoreError, adapter_from_env

SAMPLE_ID = "ht722h861h"


def main() -> None:
    folder = PROJECT / "var"
    folder.mkdir(exist_ok=True)
    port = free_port(8000)
    store = Path(os.environ.get("REPOSITORY_FILESTORE") or folder / "store").absolute()
    server = f"http://127.0.0.1:{port}"
    settings = local_settings(store, port)
    stored = adapter_from_env(settings).deposit(
        SAMPLE_ID, b"Hello, archive.\n", "hello.txt", message="A sample"
    )
    with file_server(folder, settings, port), deposit_app(folder, settings, free_port(5000)) as app:
        print(f"The store:     {store}")
        print(f"A sample file: {stored.url}")
        print(f"Its 307:       {server}/external/{SAMPLE_ID}")
        print(f"Its page:      {server}/objects/{SAMPLE_ID}")
        print(f"Deposit more:  {app}/")
        print("Ctrl-C stops both servers.", flush=True)
        wait_for_interrupt()


if __name__ == "__main__":
    try:
        main()
    except FilestoreError as error:
        sys.exit(f"Error: {error}")
