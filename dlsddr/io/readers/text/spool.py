"""Random access to text that can only be read from its start, such as a gzip file.

Unpacking from the start for every block would take quadratic time. So each process unpacks the
file once, no further than it has been asked to, into a scratch file of separately compressed
frames. The scratch file has no name, so it vanishes even if the process is killed.
"""

import bisect
import tempfile
import threading
import weakref
from collections import OrderedDict

import dask
import pyarrow as pa

from dlsddr.io.readers.text.stream import TextStream
from dlsddr.io.storage.stores import explained

_MOST_SPOOLS = 16

_spools: OrderedDict[str, "_Spool"] = OrderedDict()
_spools_lock = threading.Lock()


def read_range(stream: TextStream, key: str, start: int, stop: int) -> bytes:
    """Return a range of the text whose contents ``key`` identifies."""
    if stream.is_seekable:
        return stream.file.read(start, stop)
    with _spools_lock:
        if key not in _spools or _spools[key].is_broken:
            _spools[key] = _Spool(stream)
        _spools.move_to_end(key)
        spool = _spools[key]
        if len(_spools) > _MOST_SPOOLS:
            _spools.popitem(last=False)
    data = spool.read(start, stop)
    return read_range(stream, key, start, stop) if data is None else data


class _Spool:
    def __init__(self, stream: TextStream) -> None:
        folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        self.label = f"the scratch folder {folder} (Dask's temporary-directory)"
        with explained(self.label):
            self.scratch = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        weakref.finalize(self, self.scratch.close)
        self.frames = stream.frames()
        weakref.finalize(self, self.frames.close)
        self.lock = threading.Lock()
        self.is_broken = False
        self.text_edges = [0]
        self.scratch_edges = [0]

    def read(self, start: int, stop: int) -> bytes | None:
        """Return the range, or None if an earlier fault has spoilt this spool."""
        with self.lock, explained(self.label):
            if self.is_broken:
                return None
            try:
                self._fill(stop)
            except BaseException:
                self.is_broken = True
                raise
            first = bisect.bisect_right(self.text_edges, start) - 1
            last = min(bisect.bisect_left(self.text_edges, stop), len(self.text_edges) - 1)
            self.scratch.seek(self.scratch_edges[first])
            packed = [
                (
                    self.scratch.read(self.scratch_edges[i + 1] - self.scratch_edges[i]),
                    self.text_edges[i + 1] - self.text_edges[i],
                )
                for i in range(first, last)
            ]
            skip = start - self.text_edges[first]
        text = b"".join(pa.decompress(data, size, "zstd", asbytes=True) for data, size in packed)
        return text[skip : skip + stop - start]

    def _fill(self, stop: int) -> None:
        self.scratch.seek(self.scratch_edges[-1])
        codec = pa.Codec("zstd", compression_level=1)
        while self.text_edges[-1] < stop and (frame := next(self.frames, None)) is not None:
            written = self.scratch.write(codec.compress(frame))
            self.scratch_edges.append(self.scratch_edges[-1] + written)
            self.text_edges.append(self.text_edges[-1] + len(frame))
