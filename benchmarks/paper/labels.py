"""What the columns of the results are called in tables and figures."""

LABELS = {
    "n_features": "D",
    "n_rows": "n",
    "n_centers": "centres",
    "ari": "ARI",
    "clusters": "Clusters found",
    "error": "Ridge error",
    "two_way_error": "Two-way ridge error",
    "L": "Mean log density L",
    "cpu_seconds": "CPU seconds",
}
