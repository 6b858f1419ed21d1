site_name: gp_acq
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - Guide:
      - guide/imse.md
      - guide/campaign.md
      - guide/inputs.md
      - guide/running.md
      - guide/lab.md
      - guide/emulator.md
      - guide/questions.md
      - guide/curves.md
      - guide/noise.md
      - guide/fidelity.md
      - guide/other-tools.md
      - guide/own-loop.md
  - Reference:
      - reference/api.md
      - reference/campaigns.md
      - reference/spaces.md
      - reference/running.md
      - reference/tables.md
      - reference/files.md
      - reference/emulator.md
      - reference/questions.md
      - reference/plots.md
      - reference/criteria.md
      - reference/models.md
      - reference/conventions.md
      - reference/fitting.md
      - reference/diagnostics.md
      - reference/integrators.md
      - reference/kernels.md
      - reference/sparse.md
      - reference/precision.md
      - reference/stable-designs.md
      - reference/ax.md
      - reference/baybe-bofire.md
  - Evidence:
      - benchmarks.md
      - The papers:
          - papers.md
          - papers/gorodetsky-marzouk.md
          - papers/zhu-li.md
          - papers/beck-guillas.md
          - papers/sagnol.md
          - papers/narayan.md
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
