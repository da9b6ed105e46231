# The gateway, the file server, replication and audits, beside a Hyrax's or Hyku's Fedora.
# docs/site.md has the steps. In the application's own compose file, rename the service `fcrepo`
# to `fedora`: the gateway takes the old name, so that the application's URLs stay as they are.

x-filestore: &filestore
  image: bagit-filestore
  build:
    context: ${FILESTORE_SOURCE:-.}
    dockerfile: Containerfile
  init: true
  restart: unless-stopped
  # Transfers in hand get 600 seconds.
  stop_grace_period: 630s
  networks: [application]
  volumes:
    - filestore-settings:/etc/filestore
    - ${FILESTORE_STORE:?the directory for the store}:/srv/binaries
    - ${FILESTORE_REPLICA:?a directory on another volume}:/mnt/second/binaries

services:
  # Writes the settings, and ends. After its first run it changes nothing.
  filestore-setup:
    <<: *filestore
    profiles: [setup]
    restart: "no"
    command: [filestore, setup, /etc/filestore, --container]
    healthcheck: {disable: true}
    environment:
      REPOSITORY_FILESTORE: /srv/binaries
      REPOSITORY_FILESTORE_REPLICAS: /mnt/second/binaries
      REPOSITORY_FILESTORE_HOST: ${FILESTORE_HOST:-http://filestore:8000/binaries}
      REPOSITORY_FILESTORE_NOTIFY: ${FILESTORE_NOTIFY:-}
      # For Hyku, the REST root, which covers every tenant. For Hyrax, add its base path.
      FEDORA_URL: ${FILESTORE_FEDORA_URL:-http://fedora:8080/rest}
      FEDORA_USER: ${FILESTORE_FEDORA_USER:-}
      FEDORA_PASSWORD: ${FILESTORE_FEDORA_PASSWORD:-}

  filestore:
    <<: *filestore
    ports: ["127.0.0.1:8000:8000"]

  filestore-gateway:
    <<: *filestore
    # `doctor` looks for a gateway under its host name.
    hostname: filestore-gateway
    command: [filestore, gateway, --host, 0.0.0.0, --port, "8080", --access-log]
    environment:
      HEALTH_URL: http://127.0.0.1:8080/filestore/health
    networks:
      application:
        aliases: ["${FILESTORE_FEDORA_NAME:-fcrepo}"]

  filestore-follow:
    <<: *filestore
    command: [filestore, replicate, --follow]
    healthcheck: {disable: true}

  # What the timers do under systemd. Each command sends a notice if it fails.
  filestore-audit:
    <<: *filestore
    command:
      - sh
      - -c
      - |
        while :; do
          filestore replicate
          filestore audit --all-copies --max-age 90d --max-time 6h
          sleep 12h
          filestore doctor --notify
        done
    healthcheck: {disable: true}

volumes:
  filestore-settings:

networks:
  application:
    name: ${FILESTORE_NETWORK:?the network that Fedora is on}
    external: true
