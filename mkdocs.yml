# The manual as a site with search. `make docs` builds it into build/site/.
site_name: bagit-filestore
site_dir: build/site
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
plugins:
  - search
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Guides:
      - guides/migrate.md
      - guides/connect.md
      - guides/look-after.md
      - guides/archivist.md
      - guides/deposit.md
      - guides/recover.md
      - guides/leave-fedora.md
  - Reference:
      - reference.md
      - site.md
      - migration.md
      - older-stores.md
      - metadata.md
      - gateway.md
      - serve.md
      - fixity.md
      - inventory.md
      - depositing.md
      - recovery.md
      - format.md
      - codes.md
      - limits.md
      - performance.md
  - Explanation:
      - how-it-works.md
