# The hooks use the tools of the active environment, so they download nothing and match CI.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
      - id: check-package
        name: mypy and import-linter
        entry: python .ci/check_package.py
        language: system
        files: ^((labctl|analysis|devices|plans|sim)/.*\.py|pyproject\.toml)$
        pass_filenames: false
