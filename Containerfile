# buildah build -t bagit-filestore .    or    docker build -f Containerfile -t bagit-filestore .
# BASE is any image with Python 3.10 or later and its venv module.
ARG BASE=docker.io/library/python:3.12-slim

FROM ${BASE} AS build
ARG EXTRAS=s3,notify,previews
COPY setup.cfg pyproject.toml README.rst LICENSE /source/
COPY filestore /source/filestore
COPY migrate /source/migrate
RUN python3 -m venv /opt/filestore \
    && /opt/filestore/bin/pip install --quiet --no-cache-dir "/source[${EXTRAS}]"

FROM ${BASE}
# The number is fixed, so that a volume's files keep their owner from one image to the next.
ARG UID=10001
# A new volume takes the owner of the directory that it is mounted on.
RUN useradd --uid ${UID} --user-group --home-dir /var/lib/filestore filestore \
    && install -d -o filestore -g filestore \
        /var/lib/filestore /etc/filestore /srv/binaries /mnt/second/binaries
COPY --from=build /opt/filestore /opt/filestore
ENV PATH=/opt/filestore/bin:$PATH PYTHONUTF8=1 PYTHONUNBUFFERED=1
# The gateway's container sets this to its own: http://127.0.0.1:8080/filestore/health
ENV HEALTH_URL=http://127.0.0.1:8000/health
USER ${UID}
WORKDIR /var/lib/filestore
EXPOSE 8000 8080
HEALTHCHECK --interval=30s --timeout=15s --start-period=30s \
    CMD ["python3", "-c", "import os, urllib.request as r; r.build_opener(r.ProxyHandler({})).open(os.environ['HEALTH_URL'], timeout=10)"]
CMD ["filestore", "serve", "--host", "0.0.0.0", "--port", "8000", "--access-log"]
