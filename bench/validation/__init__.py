"""The accuracy figures of docs/methods/accuracy.md: `python -m bench.validation --help`."""
