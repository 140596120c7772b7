site_name: gpgraph
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - index.md
  - Input: [data.md, files.md, epanet.md, command-line.md]
  - The model: [model.md, laws.md, diagnosis.md, paper.md]
  - Using it: [botorch.md, sensors.md, coupling.md]
  - Reference: [accuracy.md, speed.md, limits.md, troubleshooting.md, api.md, layout.md]
