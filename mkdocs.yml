site_name: hypnea
site_description: An embeddable SDK that scores sleep apnea in children
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Guides:
      - guides/first-night.md
      - guides/oximetry.md
      - guides/device.md
      - guides/jetson.md
      - guides/review.md
      - guides/calibrate.md
      - guides/train.md
  - Reference:
      - reference/results.md
      - Python API: reference/api.md
      - Advanced API: reference/api-advanced.md
      - reference/cli.md
      - reference/messages.md
      - reference/report.md
      - reference/exports.md
      - reference/input.md
      - reference/further-signals.md
      - reference/streaming.md
      - reference/backends.md
      - reference/platforms.md
      - reference/safety.md
      - reference/scorings.md
      - reference/cohorts.md
      - reference/training.md
      - reference/evaluation.md
      - reference/simulation.md
      - reference/own-models.md
      - reference/compatibility.md
  - Methods and evidence:
      - methods/accuracy.md
      - methods/intervals.md
      - methods/cleaning.md
      - methods/scoring.md
      - methods/models.md
      - methods/heatmaps.md
      - methods/performance.md
  - For maintainers:
      - architecture.md
      - development.md
  - glossary.md
