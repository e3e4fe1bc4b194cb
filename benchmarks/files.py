"""The command on large files: FITS, LAZ and CSV to joined Parquet.

Run as ``python -m benchmarks.files``. It needs about 6 GB of temporary disk space.
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from benchmarks.common import quiet, report
from benchmarks.scale import run_command
from tests import clouds, writers

BATCH_ROWS = 10**6


def batches(n_rows: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    for start in range(0, n_rows, BATCH_ROWS):
        yield clouds.blobs(min(BATCH_ROWS, n_rows - start), rng, 3)[0]


def write_fits(n_rows: int, path: Path) -> None:
    from astropy.io import fits

    header = fits.BinTableHDU.from_columns([fits.Column(name, "D") for name in "xyz"]).header
    header["NAXIS2"] = n_rows
    with path.open("wb") as stream:
        stream.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        stream.writelines(X.astype(">f8").tobytes() for X in batches(n_rows))
        stream.write(bytes(-stream.tell() % 2880))


def write_laz(n_rows: int, path: Path) -> None:
    import laspy

    header = laspy.LasHeader(point_format=0)
    header.scales = np.full(3, 1e-4)
    with laspy.open(path, "w", header=header) as writer:
        for X in batches(n_rows):
            points = laspy.ScaleAwarePointRecord.zeros(len(X), header=header)
            points.x, points.y, points.z = X.T
            writer.write_points(points)


def write_csv(n_rows: int, path: Path) -> None:
    with pa.csv.CSVWriter(path, pa.schema([(name, pa.float64()) for name in "xyz"])) as writer:
        for X in batches(n_rows):
            writer.write(pa.table(list(X.round(6).T.copy()), list("xyz")))


WRITERS = {"fits": write_fits, "laz": write_laz, "csv": write_csv}


def joined(folder: Path, n_rows: int, formats: list[str]) -> pd.DataFrame:
    rows, table = {}, folder / "out.parquet"
    for name in formats:
        for count in (n_rows // 10, n_rows):
            WRITERS[name](count, source := folder / f"in.{name}")
            rows[f"{name}, {count:,} rows"] = run_command("cluster", source, table)
            assert pq.read_metadata(table).num_rows == count
            shutil.rmtree(f"{table}.zarr")
            for path in (source, table):
                path.unlink()
    return pd.DataFrame(rows).T


def varying_chunks(folder: Path, n_rows: int) -> pd.DataFrame:
    """Join LAZ whose chunks vary in size, as COPC's do, and count the rows that equal laspy's."""
    import laspy

    count, rng = n_rows // 10, np.random.default_rng(0)
    write_laz(count, source := folder / "in.laz")
    cloud = laspy.read(source)
    cloud.intensity = rng.integers(2**16, size=count)
    writers.copc_like(cloud, source, np.unique(rng.integers(1, count, count // 30_000)))
    row = run_command("cluster", source, folder / "out.parquet")
    cloud, found = laspy.read(source), pq.read_table(folder / "out.parquet")
    names = [name.lower() for name in cloud.point_format.dimension_names]
    row["equal rows"] = np.all([found[name].to_numpy() == cloud[name] for name in names], 0).sum()
    return pd.DataFrame({f"{count:,} rows": row}).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5 * 10**7)
    parser.add_argument("--only", nargs="+", choices=("joined", "copc"))
    parser.add_argument("--formats", nargs="+", choices=WRITERS, default=["fits", "laz"])
    options = parser.parse_args()
    quiet()
    tables = {"joined": partial(joined, formats=options.formats), "copc": varying_chunks}
    for which in options.only or tables:
        with tempfile.TemporaryDirectory() as scratch:
            report(f"files-{which}", tables[which](Path(scratch), options.rows))
