# The manual as a site. With the extra `docs` installed, this writes it to build/site:
#   mkdocs build -f docs/site/mkdocs.yml
site_name: stoichjax
docs_dir: ..
site_dir: ../../build/site
exclude_docs: |
  /site/
  __pycache__/
strict: true
use_directory_urls: false
hooks: [hooks.py]
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  palette: { primary: blue grey }
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            filters: ["!^_"]
            members_order: source
            heading_level: 3
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true, slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } }

nav:
  - Begin:
      - A whole study: index.md
      - Install: install.md
      - tutorial.md
      - From R, MATLAB or XPPAUT: coming-from.md
      - upgrading.md
  - Write a model:
      - own-models.md
      - time.md
      - indexed.md
  - Run it:
      - simulate.md
      - ensembles.md
      - sweeps.md
      - derived.md
      - explore.md
      - scaling.md
  - Analyse it:
      - sensitivities.md
      - equilibria.md
      - bifurcations.md
      - orbits.md
      - invasion.md
  - Fit it:
      - fitting.md
      - data-files.md
      - fitting-examples.md
  - Show it:
      - figures.md
      - notebooks.md
  - Published models:
      - models.md
      - extensions.md
      - consumer-resource.md
      - reproductions.md
      - gallery.md
  - Reference:
      - reference/terms.md
      - api.md
      - reference/python.md
      - reference/commands.md
      - reference/models.md
      - reference/runs.md
      - reference/attractors.md
      - reference/bifurcations.md
      - reference/data-files.md
      - reference/figures.md
      - reference/stores.md
      - engines.md
  - Methods:
      - methods/stepping.md
      - methods/settling.md
      - methods/sensitivities.md
      - methods/continuation.md
      - methods/noise.md
      - methods/fitting.md
  - The project:
      - benchmarks.md
      - architecture.md
