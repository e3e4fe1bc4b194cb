"""Find the topics of a Parquet file with the columns `vector` and `text`, and their typical rows.

    python examples/topics.py [FILE.parquet]

With no file, it makes one up: bags of words, each embedded as the sum of its words' vectors.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

import dlsddr

WORDS = {
    "cooking": "onion simmer flour oven salt knead broth whisk",
    "sailing": "mast keel tack harbour rope tide anchor reef",
    "music": "chord tempo violin octave choir rhythm bow scale",
    "gardens": "compost prune seedling hedge spade mulch bulb weed",
    "chess": "pawn gambit rook endgame castle fork bishop check",
    "weather": "drizzle frost gale thunder fog humid hail breeze",
}


def make_up(path: Path, n_rows: int = 3000) -> Path:
    rng = np.random.default_rng(0)
    words = np.array([text.split() for text in WORDS.values()])
    meanings = rng.normal(size=(*words.shape, 256)) + rng.normal(size=(len(words), 1, 256))
    picks = rng.integers(0, len(words), (n_rows, 1)), rng.integers(0, words.shape[1], (n_rows, 6))
    vectors = meanings[picks].sum(axis=1) + 3 * rng.normal(size=(n_rows, 256))
    texts = [" ".join(row) for row in words[picks]]
    pd.DataFrame({"text": texts, "vector": list(vectors.astype("float32"))}).to_parquet(path)
    return path


output = Path("output")
output.mkdir(exist_ok=True)
source = sys.argv[1] if len(sys.argv) > 1 else make_up(output / "texts.parquet")

# The table gets the input's own columns, with `label` and `membership` beside them.
table = output / "topics.parquet"
result = dlsddr.cluster(source, table, columns=["vector"], metric="cosine", overwrite=True)
dlsddr.plot.result(result).savefig(output / "topics.png")

# A typical row is near its cluster's mode. Of millions, a first part is enough to show some.
batch = next(pq.ParquetFile(table).iter_batches(100_000))
rows = batch.to_pandas().query("label >= 0")
vectors, modes = np.stack(rows["vector"]), result["mode"].values[rows["label"]]
rows["cosine"] = (vectors * modes).sum(axis=1) / np.linalg.norm(vectors, axis=1)
typical = rows.sort_values("cosine", ascending=False).groupby("label").head(3)
for label, texts in typical.groupby("label")["text"]:
    print(f"{label}: {int(result['cluster_size'][label]):,} rows", *texts.map(repr), sep="\n    ")
