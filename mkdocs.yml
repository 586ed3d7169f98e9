site_name: cosim
strict: true
theme: { name: readthedocs, highlightjs: false }
use_directory_urls: false
hooks: [docs/site_hooks.py]
exclude_docs: |
  /*.py
  __pycache__/
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., adapters]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            heading_level: 3
nav:
  - Start: index.md
  - your-feeder.md
  - your-data.md
  - limits.md
  - business-case.md
  - bills.md
  - wires.md
  - operation.md
  - results.md
  - controllers.md
  - python.md
  - learning.md
  - algorithms.md
  - models.md
  - mosaik.md
  - cluster.md
  - validation.md
  - studies.md
  - performance.md
  - Reference:
      - scenario.md
      - result-reference.md
      - api.md
      - glossary.md
      - changelog.md
  - architecture.md
