site_name: protomask
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
theme:
  name: material
  font: false
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            heading_level: 3
            merge_init_into_class: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
            docstring_options: {returns_multiple_items: false}
nav:
  - index.md
  - terms.md
  - Tutorials: [your_images.md, your_model.md, benchmark.md, lightning.md, new_detector.md]
  - Guide:
      - learning.md
      - guards.md
      - deploying.md
      - models.md
      - data.md
      - commands.md
      - research.md
      - modules.md
      - detectors.md
      - finetuning.md
      - paper.md
      - performance.md
  - Reference: [api.md, flags.md, formats.md, model_card.md, changelog.md]
  - Development: [contributing.md, architecture.md]
