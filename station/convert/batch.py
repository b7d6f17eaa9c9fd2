"""Reconstructing many files at once, on this computer's cores or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import sys
from collections import Counter
from collections.abc import Container, Iterable, Iterator
from concurrent.futures import (
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    as_completed,
)
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from firmware_interface.model import Profile
from firmware_interface.support.errors import DeviceError, InputError, describe
from firmware_interface.support.progress import Progress, long_job, quietly
from firmware_interface.support.replacing import note_result, require_replaceable
from firmware_interface.support.storage import StrPath
from station.convert.reconstruction import RESULT_KIND, Conversion, reconstruct_file

FORMATS = ("npz", "csv", "mat", "wav")

_CONNECT_SECONDS = 10  # for a scheduler to answer, and again for it to have a worker
_MAX_PROCESSES = 32


@long_job
def reconstruct_files(
    sources: Iterable[StrPath],
    folder: StrPath,
    profile: Profile | None = None,
    *,
    format: str = "npz",
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress = quietly,
    **options: Any,
) -> list[Conversion]:
    """Run `reconstruct_file` on each file, into a folder. A failure does not stop the others.

    Args:
        sources: The files of events.
        folder: Where the outputs go, each named after its source.
        profile: The circuit's profile. It may be left out if the files carry theirs.
        format: ``npz``, ``csv``, ``mat`` or ``wav``.
        scheduler: A Dask scheduler's address. Its workers must have tem-station and see the files
            under the same paths. Without one, new processes import the calling script, which
            therefore needs the usual ``if __name__ == "__main__":``.
        force: Also replace files in ``folder`` that are not earlier reconstructions.
        progress: Called with the fraction done and the activity. It may raise `Cancelled`.
        **options: The other keywords of `reconstruct_file`.

    Returns:
        A `Conversion` for each file, with its ``error`` if it failed.

    Raises:
        InputError: The format is unknown.
        DeviceError: The scheduler does not answer, or has no workers.

    Example:
        >>> import station
        >>> [done.error is None for done in station.reconstruct_files(["absent.csv"], "results")]
        [False]
    """
    if format not in FORMATS:
        raise InputError(f"The format {format!r} is unknown. Use one of: {', '.join(FORMATS)}.")
    outputs = outputs_of(sources, folder, format)
    done = {}
    with _cluster_executor(scheduler) if scheduler else _local_executor(len(outputs)) as executor:
        Path(folder).mkdir(parents=True, exist_ok=True)
        running = {}
        for source, output in outputs.items():
            # This is checked here, since a cluster's workers may not know this user's results.
            try:
                _require_writable(output, outputs.keys(), force)
            except InputError as refusal:
                done[source] = Conversion(source, output, error=str(refusal))
            else:
                future = executor.submit(_reconstruct_or_report, source, output, profile, options)
                running[future] = source
        try:
            progress(0, "Reconstructing")
            for future in as_completed(running):
                source = running[future]
                done[source] = _result_of(future, source, outputs[source])
                if scheduler and done[source].error is None:
                    note_result(outputs[source], RESULT_KIND)
                progress(len(done) / len(outputs), f"Reconstructed {source.name}")
        finally:
            for future in running:
                future.cancel()
    return [done[source] for source in outputs]


def outputs_of(sources: Iterable[StrPath], folder: StrPath, format: str) -> dict[Path, Path]:
    """Return the output of each distinct source, both as absolute paths."""
    paths = list(dict.fromkeys(Path(source).resolve() for source in sources))
    outputs = [Path(folder).resolve() / f"{name}.{format}" for name in _unique_names(paths)]
    return dict(zip(paths, outputs, strict=True))


def _require_writable(output: Path, sources: Container[Path], force: bool) -> None:
    if output.resolve() in sources:
        raise InputError(f"{output} is one of the files being read. Name another folder.")
    require_replaceable(output, RESULT_KIND, force)


def _result_of(future: Future[Conversion], source: Path, output: Path) -> Conversion:
    """Return a finished job's conversion, or one with an error if its worker failed."""
    if future.cancelled():
        cause = "cancelled"
    elif future.exception():
        cause = repr(future.exception())
    else:
        return future.result()
    return Conversion(source, output, error=f"Its worker failed ({cause}). Try the file alone.")


def _reconstruct_or_report(
    source: Path, output: Path, profile: Profile | None, options: Any
) -> Conversion:
    """Reconstruct one file in a worker. An error is returned in the result, and not raised."""
    try:
        return reconstruct_file(source, output, profile, force=True, **options)
    except Exception as error:
        return Conversion(source, output, error=describe(error))


def _unique_names(paths: list[Path]) -> list[str]:
    """Return each file's stem, with a number where several share one in any letter case."""
    counts = Counter(path.stem.lower() for path in paths)
    taken = {stem for stem, count in counts.items() if count == 1}
    names = []
    for path in paths:
        name = path.stem
        if counts[name.lower()] > 1:
            number = 1
            while f"{path.stem}-{number}".lower() in taken:
                number += 1
            name = f"{path.stem}-{number}"
        taken.add(name.lower())
        names.append(name)
    return names


def _local_executor(file_count: int) -> Executor:
    count = max(min(os.cpu_count() or 1, file_count, _MAX_PROCESSES), 1)
    if sys.platform == "win32" and sys.getwindowsversion() < (6, 2):
        return ThreadPoolExecutor(count)  # Wine 8 claims this age, and a process pool hangs there
    # A forked copy of a process with threads can hang.
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


@contextmanager
def _cluster_executor(scheduler: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            'A scheduler needs Dask. Install it with: pip install "dask[distributed]"'
        ) from error
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DeviceError(
            f"No Dask scheduler answered at {scheduler}: {error}. Check its address, such as "
            "tcp://127.0.0.1:8786."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError as error:
            raise DeviceError(
                f"The scheduler at {scheduler} has no workers. Start one with 'dask worker'."
            ) from error
        yield client.get_executor(pure=False)
