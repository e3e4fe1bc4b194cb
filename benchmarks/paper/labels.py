"""What the columns of the results are called in tables and figures."""

LABELS = {
    "n_features": "D",
    "n_rows": "n",
    "n_centers": "centres",
    "ari": "ARI",
    "clusters": "Clusters found",
    "error": "Ridge error",
    "two_way_error": "Two-way ridge error",
    "L_NR": "L at the normal-reference bandwidth",
    "L_LS": "L at the least-squares bandwidth",
    "cpu_seconds": "CPU seconds",
}
