site_name: gpuseg
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: "*.py"
nav:
  - Which method: index.md
  - conventions.md
  - guesses.md
  - Methods: [sat.md, segsalsa.md, counting.md, cuts.md, pfe.md, text.md, backbones.md, refine.md]
  - paint.md
  - layers.md
  - Training from scribbles: scribbles.md
  - video.md
  - tracking.md
  - files.md
  - medical.md
  - jobs.md
  - gpu.md
  - benchmarks.md
  - architecture.md
  - development.md
  - reference.md
hooks: [docs/reference_hook.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: false
            merge_init_into_class: true
            docstring_options:
              warnings: false
