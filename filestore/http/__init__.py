"""What the file server and the gateway share: running under gunicorn, and streaming bodies."""
