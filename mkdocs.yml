site_name: covest_jax
strict: true
use_directory_urls: false
exclude_docs: "*.py\n__pycache__/"
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, { toc: { permalink: true } }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/signatures.py]
            members: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            show_labels: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
extra_css: [style.css]
nav:
  - Overview: index.md
  - Tutorials:
      - tutorials/learning-a-kernel.md
      - tutorials/monte-carlo.md
      - tutorials/tuned-filter.md
  - Guides:
      - choosing.md
      - automatic-models.md
      - structural-models.md
      - tracking.md
      - own-updates.md
      - fitting.md
      - continuous.md
      - command-line.md
      - other-libraries.md
      - limits.md
      - speed.md
  - Reference:
      - reference/models.md
      - reference/kernels.md
      - reference/estimators.md
      - reference/updates.md
      - reference/fitting.md
      - reference/studies.md
      - reference/plots.md
      - reference/terms.md
      - reference/media.md
  - Papers:
      - Notation: papers/index.md
      - papers/1988.md
      - papers/1994.md
      - papers/1995.md
      - papers/1998.md
      - papers/2001.md
  - Development:
      - contributing.md
      - architecture.md
