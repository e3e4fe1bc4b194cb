"""The experiments of Sasaki et al., redrawn: ``python -m benchmarks.paper DATA_FOLDER``."""
