site_name: gpgraph
theme: readthedocs
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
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
  - Tutorials:
      - tutorials/1-circuit.ipynb
      - tutorials/2-fractures.ipynb
      - tutorials/3-artery.ipynb
      - tutorials/4-epanet.ipynb
      - tutorials/5-botorch.ipynb
      - tutorials/6-sensors.ipynb
      - tutorials/7-coupling.ipynb
      - tutorials/8-gas.ipynb
      - tutorials/9-building.ipynb
  - Input: [data.md, files.md, epanet.md, fractures.md, command-line.md]
  - The model: [model.md, laws.md, arteries.md, runs.md, devices.md, long-logs.md, diagnosis.md, paper.md]
  - Using it: [draws.md, botorch.md, sensors.md, coupling.md]
  - Reference: [accuracy.md, speed.md, limits.md, troubleshooting.md, api.md, layout.md]
