site_name: gp_acq
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - imse.md
  - From a simulator to an emulator:
      - campaigns.md
      - spaces.md
      - running.md
      - tables.md
      - emulator.md
      - questions.md
      - fidelity.md
      - plots.md
  - In a loop of your own:
      - criteria.md
      - models.md
      - conventions.md
      - fitting.md
      - diagnostics.md
      - ax.md
      - baybe-bofire.md
  - Special methods:
      - integrators.md
      - kernels.md
      - sparse.md
      - precision.md
      - stable-designs.md
  - Evidence:
      - benchmarks.md
      - The papers:
          - papers.md
          - papers/gorodetsky-marzouk.md
          - papers/zhu-li.md
          - papers/beck-guillas.md
          - papers/sagnol.md
          - papers/narayan.md
  - Reference:
      - api.md
      - references.md
      - architecture.md
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters:
              - "!^_"
              - "!^forward$"
              # What the package asks of a domain or a criterion, and users need not.
              - "!^(columns|described|fixed|grid|labelled_as|lists|on_levels|reordered|room|scan)$"
              - "!^(settled|size|start_points|supports|uncertain_points|unused|uses_up)$"
              - "!^(at_last_level|fidelity|varying)$"
