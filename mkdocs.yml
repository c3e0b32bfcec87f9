site_name: sgdkit
site_dir: out/docs
use_directory_urls: false # so that the pages also open as files
exclude_docs: "*.py"
hooks: [docs/generated.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/generated.py:Docstrings"]
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - Home: index.md
  - Sweeps:
      - any-loop.md
      - sweeps.md
      - results.md
      - search.md
      - tuning.md
      - going-on.md
      - accelerators.md
      - scaling.md
  - The solver:
      - methods.md
      - geometry.md
      - fitting.md
      - networks.md
      - constraints.md
      - own-loop.md
      - guarantees.md
      - online-and-programming.md
      - extending.md
  - Help:
      - troubleshooting.md
      - coming-from.md
      - changelog.md
      - gallery.md
      - benchmarks.md
      - contributing.md
