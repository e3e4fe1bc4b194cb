"""Points in; results and models out."""
