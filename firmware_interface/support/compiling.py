"""Compiles inner loops with Numba, and caches their machine code on disk.

Numba's own cache is changed in three ways. It notices changes in the modules that a loop imports,
it survives damaged files, and it loads without importing the compiler. If a loop has to be
compiled, a message explains the wait.
"""

import functools
import hashlib
import io
import logging
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, TypeVar, cast

from numba import njit
from numba.core import caching, event
from numba.core.runtime import rtsys

from firmware_interface.support.errors import PACKAGES

_F = TypeVar("_F", bound=Callable[..., Any])
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Matches an import at the top of a file. Parsing the sources instead would cost a tenth of a
# second.
_IMPORT = re.compile(r"^(?:from|import) ([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


def compiled(function: _F) -> _F:
    """Compile a function with Numba when it is first called.

    The function releases the GIL, divides by zero as NumPy does, and may fuse a multiplication
    with an addition.
    """
    _NOTICE.functions.add(function)
    dispatcher = njit(nogil=True, error_model="numpy", fastmath={"contract"})(function)
    with suppress(RuntimeError, OSError):  # with no writable folder, each process compiles
        dispatcher._cache = _Cache(function)
    return cast(_F, dispatcher)


def inlined(function: _F) -> _F:
    """Compile a short helper into each `compiled` loop that calls it. It must allocate nothing."""
    return cast(_F, njit(forceinline=True, error_model="numpy", _nrt=False)(function))


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A cache that goes stale when any of our modules that the function's module imports changes.

    Numba watches only the function's file, although it builds in code and constants from others.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _fingerprint(function.__module__)
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Load cached machine code, without first loading Numba's compiler.

        The compiler would import much of Numba and of SciPy. Machine code needs only Numba's
        allocator, and the compiler loads the rest itself if the cache has nothing.
        """
        rtsys.initialize(context)
        with suppress(OSError):  # as Numba does for a file that another process is replacing
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next start's time
            super().save_overload(signature, result)


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Cache files that end in a checksum. A damaged one counts as missing, and is written anew.

    Numba alone raises on a file that is cut short, and runs the machine code of one with a hole.
    """

    @contextmanager
    def _open_for_write(self, path: str) -> Iterator[BinaryIO]:
        content = io.BytesIO()
        yield content
        with super()._open_for_write(path) as file:
            file.write(content.getvalue() + _checksum(content.getvalue()))

    def _load_index(self) -> Any:
        try:
            return super()._load_index() if _is_intact(self._index_path) else {}
        except (AttributeError, ImportError):  # an old index may name a class that is gone
            return {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_intact(self._data_path(name)) else None


def _is_intact(path: str) -> bool:
    try:
        data = Path(path).read_bytes()
    except OSError:
        return False
    return data[-_CHECKSUM_BYTES:] == _checksum(data[:-_CHECKSUM_BYTES])


def _checksum(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


@functools.cache
def _fingerprint(module: str) -> str:
    """Return a hash of a module's source and of all our modules that it imports, at any depth."""
    packages = {module.partition(".")[0], *PACKAGES}
    sources: dict[str, bytes] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        file = getattr(sys.modules.get(name), "__file__", None)
        if file and name not in sources and name.partition(".")[0] in packages:
            sources[name] = Path(file).read_bytes()
            pending.extend(_imported_names(sources[name]))
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()


def _imported_names(source: bytes) -> Iterator[str]:
    """Yield the dotted names that a file imports at its top. Any of them may be a module."""
    for module, names in _IMPORT.findall(source.decode()):
        yield module
        yield from (f"{module}.{name}" for name in re.findall(r"\w+", names))


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Tells the user once that one of our functions is being compiled, which takes seconds."""

    def __init__(self) -> None:
        self.functions: set[Callable[..., Any]] = set()
        self._has_spoken = False

    def on_start(self, compilation: Any) -> None:
        if not self._has_spoken and compilation.data["dispatcher"].py_func in self.functions:
            self._has_spoken = True
            logging.getLogger(__name__).warning(
                "Compiling for this computer. It takes some seconds, the first time only."
            )

    def on_end(self, compilation: Any) -> None:
        """Do nothing. Numba requires a listener to have this method."""


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)
