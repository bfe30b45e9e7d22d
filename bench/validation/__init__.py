"""The accuracy figures of docs/methods/validation.md: `python -m bench.validation --help`."""
