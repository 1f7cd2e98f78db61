# `make site` builds the manual into site/, which works from a disk, with no server and no network.
site_name: thermoflow
site_description: Optimal control of unsteady flow and transport
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    primary: blue grey
    accent: deep orange
extra:
  generator: false
extra_css: [site.css]

plugins:
  - search:
      # A key such as `time.step` is found by either word, and `flow_rate` as a whole.
      separator: '[\s\-.,:=\[\]()"/`]+'
  - offline
hooks:
  - scripts/site_hooks/equations.py
  - scripts/site_hooks/outside_files.py
  - scripts/site_hooks/offline_search.py
not_in_nav: /repository/

markdown_extensions:
  - toc:
      permalink: true
      # GitHub's anchors, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorials:
      - installation.md
      - Your first case: tutorial.md
      - gallery.md
  - How-tos:
      - Worked examples:
          - how-to/drag-and-lift.md
          - how-to/developed-flow.md
          - how-to/scheme-step-closure.md
          - how-to/mesh-convergence.md
          - how-to/scan-to-wall-shear.md
          - how-to/constraints.md
          - how-to/first-cluster-job.md
      - Set up a case:
          - geometry.md
          - symmetry.md
          - solids.md
      - Optimise and fit:
          - verify.md
          - shape.md
          - shape-results.md
          - topology.md
          - measurements.md
          - images.md
      - Run:
          - commands.md
          - report.md
          - watching.md
          - clusters.md
          - python.md
          - troubleshooting.md
  - Explanation:
      - Flow and transport:
          - boussinesq.md
          - fast-flow.md
          - chemotaxis.md
          - shocks.md
      - Blood pumps:
          - heart.md
          - blood-pump.md
          - assist-pump.md
      - Optimisation and inference:
          - optimisation.md
          - inverse-problems.md
          - uncertainty.md
      - Evidence:
          - validation.md
          - performance.md
          - scaling.md
      - For developers:
          - architecture.md
  - Reference:
      - case-file.md
      - reference/case-keys.md
      - reference/commands.md
      - reference/python.md
      - measurement-files.md
      - warnings.md
      - glossary.md
