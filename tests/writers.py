"""Write a frame of the columns x, y and z in every format, each with its own library."""

import gzip
import io
import struct

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq

from tests.clouds import blobs


def points(n=600):
    """Values that every format holds exactly."""
    values = (blobs(n, np.random.default_rng(0), 3)[0] * 128).round() / 128
    return pd.DataFrame(values, columns=list("xyz"))


def astropy_writer(**options):
    def write(frame, path):
        from astropy.table import Table

        Table.from_pandas(frame).write(path, **options)

    return write


def las(frame, path):
    import laspy

    header = laspy.LasHeader(point_format=3)
    header.scales, header.offsets = np.full(3, 1 / 128), np.zeros(3)
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = frame.to_numpy().T
    cloud.write(path)


def fcs(frame, path):
    import flowio

    with open(path, "wb") as stream:
        flowio.create_fcs(stream, frame.to_numpy().ravel().tolist(), list(frame))


def ply_writer(**options):
    def write(frame, path):
        from plyfile import PlyData, PlyElement

        faces = np.array([([0, 1, 2],)], [("vertex_indices", "i4", 3)])
        vertices = frame.assign(red=np.uint8(7)).to_records(index=False)
        elements = [PlyElement.describe(vertices, "vertex"), PlyElement.describe(faces, "face")]
        PlyData(elements, **options).write(path)

    return write


def hdf5_writer(arrays, **options):
    def write(frame, path):
        with h5py.File(path, "w", **options) as root:
            root.update(arrays(frame))

    return write


def anndata(frame, path):
    from scipy.sparse import csr_array

    sparse = csr_array(frame.to_numpy())
    with h5py.File(path, "w") as root:
        root.update({f"X/{name}": getattr(sparse, name) for name in ("data", "indices", "indptr")})
        root["X"].attrs.update({"encoding-type": "csr_matrix", "shape": sparse.shape})
        root["obs/_index"] = [f"cell{i}" for i in range(len(frame))]
        root["var/_index"], root["obsm/X_pca"] = list(frame), frame.to_numpy()


def geoparquet_writer(encode):
    def write(frame, path):
        table = pa.table({"rank": np.arange(len(frame)) % 7, "geometry": encode(frame)})
        pq.write_table(table, path, row_group_size=250)

    return write


def wkb(frame):
    orders = ["<", ">"] * len(frame)
    rows = zip(orders, frame.to_numpy(), strict=False)
    return pa.array([struct.pack(f"{o}BIddd", o == "<", 1001, *row) for o, row in rows])


def gzipped(write):
    def packed(frame, path):
        write(frame, plain := path.with_suffix(""))
        path.write_bytes(gzip.compress(plain.read_bytes()))

    return packed


def arrow_stream(frame, path):
    table = pa.table(frame)
    with pa.ipc.new_stream(str(path), table.schema) as writer:
        writer.write_table(table)


#: By the file's name.
def matlab(frame, path):
    hdf5_writer(lambda frame: {"X": frame.to_numpy().T}, userblock_size=512)(frame, path)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "t.csv": lambda frame, path: frame.to_csv(path),
    "t.parquet": lambda frame, path: frame.to_parquet(path),
    "wkb.parquet": geoparquet_writer(wkb),
    "struct.parquet": geoparquet_writer(lambda frame: pa.array(frame.to_dict("records"))),
    "list.parquet": geoparquet_writer(lambda frame: pa.array(frame.to_numpy().tolist())),
    "t.feather": lambda frame, path: pa.feather.write_feather(frame, path, chunksize=250),
    "t.arrows": arrow_stream,
    "t.fits": astropy_writer(),
    "t.fits.gz": gzipped(astropy_writer()),
    "t.vot": astropy_writer(format="votable"),
    "t.tbl": astropy_writer(format="ascii.ipac"),
    "t.mrt": astropy_writer(format="ascii.mrt"),
    "t.las": las,
    "t.laz": las,
    "t.fcs": fcs,
    "text.ply": ply_writer(text=True),
    "big.ply": ply_writer(byte_order=">"),
    "t.npy": lambda frame, path: np.save(path, frame.to_records(index=False)),
    "t.npz": lambda frame, path: np.savez(path, **frame),
    "packed.npz": lambda frame, path: np.savez_compressed(path, X=frame.to_numpy()),
    "t.nc": lambda frame, path: frame.to_xarray().to_netcdf(path, engine="h5netcdf"),
    "compound.h5": hdf5_writer(lambda frame: {"data": frame.to_records(index=False)}),
    "nested.h5": hdf5_writer(lambda frame: {f"scan/{k}": v for k, v in frame.assign(i=1).items()}),
    "snap.hdf5": hdf5_writer(lambda f: {"PartType1/Coordinates": f, "PartType1/Velocities": 0 * f}),
    "v73.mat": matlab,
}


def copc_like(cloud, path, edges):
    """Compress a laspy ``cloud`` in chunks that end at ``edges``, as a COPC file's nodes do."""
    import laspy
    import lazrs

    cloud.write(whole := io.BytesIO(), do_compress=True)
    header = laspy.open(io.BytesIO(whole.getvalue())).header
    shape = header.point_format.id, header.point_format.num_extra_bytes
    varying = lazrs.LazVlr.new_for_compression(*shape, True)
    top = whole.getvalue()[: header.offset_to_point_data]
    with open(path, "wb") as stream:
        stream.write(
            top.replace(header.vlrs.get("LasZipVlr")[0].record_data, varying.record_data())
        )
        compressor = lazrs.LasZipCompressor(stream, varying)
        for number, rows in enumerate(np.split(cloud.points.array, edges)):
            if number:
                compressor.finish_current_chunk()
            compressor.compress_many(rows.tobytes())
        compressor.done()
