site_name: jaxdoa
site_description: Directions of arrival under unequal, unknown sensor noise, on JAX
use_directory_urls: false
exclude_docs: site/*.py
hooks: [docs/site/pages.py]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site/style.css]

nav:
  - The method: index.md
  - Getting started: start.md
  - Estimating:
      - conventions.md
      - methods.md
      - noise.md
      - arrays.md
      - troubleshooting.md
  - Recordings:
      - recordings.md
      - tracking.md
      - files.md
  - Experiments:
      - figures.md
      - sweeps.md
      - own-method.md
      - gradients.md
      - learning.md
  - Notebooks:
      - notebooks/quick_start.md
      - notebooks/reproduce_paper.md
      - notebooks/file_to_bearing.md
      - notebooks/imperfect_array.md
      - notebooks/descend.md
      - notebooks/learn_noise.md
      - notebooks/learn_coherent.md
  - Reference:
      - api.md
      - reference/jaxdoa.md
      - reference/jaxdoa.io.md
      - reference/jaxdoa.experiments.md
      - reference/jaxdoa.plot.md
  - About:
      - evidence.md
      - performance.md
      - contributing.md
      - bibliography.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_", "!^tree_"]
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
