"""hypnea beside its rivals: `python -m bench`. See docs/methods/performance.md."""
