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
  - Tutorials: [benchmark.md, lightning.md, new_detector.md, your_model.md, your_images.md, good_parts.md]
  - How to:
      - commands.md
      - paper.md
      - modules.md
      - research.md
      - detectors.md
      - models.md
      - finetuning.md
      - zero_shot.md
      - guards.md
      - thresholds.md
      - learning.md
      - defects.md
      - deploying.md
      - devices.md
      - troubleshooting.md
  - Methods: [method_detectors.md, method_guards.md, method_learning.md, method_defects.md, performance.md]
  - Measured results:
      [results_paper.md, results_detectors.md, results_guards.md, results_learning.md, results_speed.md]
  - Reference:
      [terms.md, data.md, settings.md, metrics.md, api.md, flags.md, formats.md, model_card.md, changelog.md]
  - Development: [contributing.md, architecture.md]
