# For running gunicorn yourself. `filestore serve` uses the same settings.
#   gunicorn --config config/gunicorn.conf.py
from filestore.http.server import ACCESS_LOG_FORMAT, THREADS
from filestore.parallel import cores

wsgi_app = "filestore.web:create_app()"
# Beyond loopback, set REPOSITORY_FILESTORE_SECRET first: gunicorn will not remind you.
bind = "127.0.0.1:8000"
workers = cores()
worker_class = "filestore.http.worker.Worker"
threads = THREADS
graceful_timeout = 600
limit_request_line = 8190
accesslog = "-"
access_log_format = ACCESS_LOG_FORMAT
