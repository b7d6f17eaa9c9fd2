"""NPZ from arrays that arrive in pieces."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray


class Archive:
    """Arrays by name. An NPY header states the length, so the rows wait in scratch files."""

    def __init__(self, folder: Path, cleanup: ExitStack) -> None:
        self._folder = folder
        self._cleanup = cleanup
        self._arrays: dict[str, tuple[IO[bytes], dict[str, Any]]] = {}

    def append(self, name: str, rows: NDArray[Any]) -> None:
        """Add rows to an array, or store a scalar."""
        if name not in self._arrays:
            new = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
            form = {"descr": npy.dtype_to_descr(rows.dtype), "fortran_order": False, "shape": (0,)}
            self._arrays[name] = self._cleanup.enter_context(new), form
        scratch, head = self._arrays[name]
        head["shape"] = (head["shape"][0] + len(rows), *rows.shape[1:]) if rows.ndim else ()
        scratch.write(rows.tobytes())

    def pack(self, file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w") as packed:
            for name, (scratch, head) in self._arrays.items():
                with scratch, packed.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array_header_1_0(member, head)
                    scratch.seek(0)
                    shutil.copyfileobj(scratch, member, 1 << 20)


@contextmanager
def archive_in(file: BinaryIO, simulated: bool) -> Iterator[Archive]:
    with ExitStack() as cleanup:
        archive = Archive(Path(file.name).parent, cleanup)
        yield archive
        if simulated:
            archive.append("simulated", np.array(True))
        archive.pack(file)
