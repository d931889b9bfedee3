# The manual as a site: `mkdocs build --strict` writes it to site/, and `mkdocs serve` shows it.
# It needs mkdocs, mkdocs-material, mkdocstrings[python] and math-core, but no compiled core.
site_name: pytwpa
use_directory_urls: false # so that the pages also open from disk

# Every page in docs/ must have a line here, or the strict build fails.
nav:
  - Home: index.md # README.md, added by the hooks
  - Getting started:
      - How a TWPA works: concepts.md
      - Installing: installing.md
      - Walkthrough: walkthrough.md
      - Coming from JosephsonCircuits.jl: josephsoncircuits.md
  - Guides:
      - Python: python.md
      - When the solver complains: convergence.md
      - Loss from two-level systems: loss.md
      - Stability: stability.md
      - The time domain: transient.md
      - Sweeps and yield: sweeps.md
      - A line from a process: process.md
      - Gradients and optimisation: optimisation.md
      - A chip as built: as-built.md
      - Measurements: measurements.md
      - Fitting: fitting.md
      - Exports: exports.md
  - Reference:
      - The design file: design-file.md
      - Conventions: conventions.md
      - Formats: formats.md
      - API reference: api.md
  - Background:
      - Theory: theory.md
      - The paper: paper.md
      - Published chips: published-chips.md
      - Validation: validation.md
      - Performance: performance.md
      - Architecture: architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/site/hooks.py
exclude_docs: |
  site/*.py
  __pycache__/
extra_css:
  - site/style.css

theme:
  name: material
  font: false # web fonts would be fetched from the network
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            allow_inspection: false # read the source, and never import it
            docstring_options: { warnings: false } # a docstring may describe only some arguments
            docstring_section_style: list
            extensions: [docs/site/docstrings.py]
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
