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
  - Tutorials: [benchmark.md, lightning.md, new_detector.md, your_model.md, your_images.md, good_parts.md]
  - Guide:
      - commands.md
      - paper.md
      - modules.md
      - research.md
      - detectors.md
      - data.md
      - models.md
      - zero_shot.md
      - finetuning.md
      - guards.md
      - thresholds.md
      - learning.md
      - defects.md
      - deploying.md
      - performance.md
  - Reference: [api.md, flags.md, formats.md, model_card.md, changelog.md]
  - Development: [contributing.md, architecture.md]
