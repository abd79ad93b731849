site_name: jaxvax
theme: readthedocs
strict: true
hooks:
  - .ci/figures.py
validation:
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - tutorial-jax.md
  - Using it:
      - study-file.md
      - sbml.md
      - models.md
      - commands.md
      - optimize.md
      - response.md
      - lifetime.md
      - deadline.md
      - sweeps.md
      - plots.md
      - extending.md
      - troubleshooting.md
  - Findings:
      - results.md
      - papers.md
      - performance.md
  - Reference:
      - api.md
      - method.md
      - results-format.md
      - architecture.md
