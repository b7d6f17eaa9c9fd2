"""Reconstruction of a whole record of events."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from firmware_interface.model import Events, Profile, require_profile
from firmware_interface.model.sampler import samples_of
from firmware_interface.support.errors import InputError
from firmware_interface.support.progress import Progress, long_job, quietly
from station.reconstruction import dense, options
from station.reconstruction.bandwidth import find_bandwidth
from station.reconstruction.completion import complete
from station.reconstruction.dense.settings import Relaxation
from station.reconstruction.engine.task import Task
from station.reconstruction.feeds import EventFeed, Feed
from station.reconstruction.whole import Reconstruction, WholeRecord


@long_job
def reconstruct(
    events: Events | ArrayLike,
    profile: Profile,
    *,
    rate: float | None = None,
    bandwidth: float | Literal["auto"] | None = None,
    method: str = "auto",
    iterations: int | None = None,
    relaxation: Relaxation | None = None,
    tolerance: float | None = None,
    initial: options.Initial | None = None,
    seed: int = 0,
    short_delay: bool = False,
    bounds: bool = False,
    quiet: bool = False,
    span: tuple[float, float] | None = None,
    progress: Progress = quietly,
) -> Reconstruction:
    """The input of a board, at whole multiples of ``1 / rate`` from the first event to the last.

    Args:
        events: What the board sent, or only its times in seconds.
        profile: Its model. With a mixing matrix the result has a column for each source.
        rate: Output samples a second; four times the bandwidth if left out.
        bandwidth: In Hz, in place of the profile's. With ``"auto"`` it is found from the events,
            and ``diagnosis.bandwidth`` has it.
        method: ``auto`` gives the limit of POCS in linear time, and ``pocs`` an iterate. For short
            records there are also ``pinv``, ``cg``, ``frame``, ``kaczmarz``, ``random-kaczmarz``.
        iterations: How many steps an iterative method makes.
        relaxation: A number in (0, 2), or one for each iteration.
        tolerance: The relative residual at which to stop.
        initial: The first estimate, a `Waveform` or a function of seconds. It is zero if left
            out, or for level crossings their staircase.
        seed: For ``random-kaczmarz``.
        short_delay: Look less far to each side, which is quicker on short records and a little
            noisier.
        bounds: Add ``γ(S)``, ``‖S‖`` and the best relaxation to the diagnosis of a short record.
        quiet: Keep the warnings in the diagnosis, and do not issue them.
        span: A start and a stop in seconds, to get only that stretch of a longer record. Events
            up to 120 Nyquist periods beyond it are used with ``short_delay``, and 330 without.
        progress: Told how far the work is. It may raise `Cancelled`.

    Returns:
        A `Waveform` with a ``diagnosis``.

    Raises:
        InputError: There are too few events, they do not suit the profile, an option is wrong,
            or the result would be too large.

    Example:
        >>> import station
        >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
        >>> profile = station.Profile.from_dict(keys)
        >>> events = station.Events.from_times([k / 1250 for k in range(500)])
        >>> signal = station.reconstruct(events, profile)
        >>> print(f"{signal.at(0.2):.3f} V")
        0.250 V
    """
    events = options.as_events(events)
    settings = options.settings_for(method, iterations, relaxation, tolerance, seed)
    if isinstance(bandwidth, str):
        bandwidth = bandwidth_of(events, profile, bandwidth)
    task = options.task_for_profile(profile, bandwidth, rate, settings, initial, short_delay)
    return _record(events, profile, task, span).result(
        settings, bounds=bounds, quiet=quiet, progress=progress
    )


def iterates(
    events: Events | ArrayLike,
    profile: Profile,
    *,
    rate: float | None = None,
    bandwidth: float | None = None,
    method: str = "pocs",
    iterations: int | None = None,
    relaxation: Relaxation | None = None,
    tolerance: float | None = None,
    initial: options.Initial | None = None,
    seed: int = 0,
    short_delay: bool = False,
    span: tuple[float, float] | None = None,
) -> Iterator[Reconstruction]:
    """Each iterate of a method, from the first on.

    Args:
        events: What the board sent, or only its times in seconds.
        profile: Its model.
        rate: As for `reconstruct`, like all that follow.
        bandwidth: In Hz, in place of the profile's.
        method: Any but ``auto``.
        iterations: How many steps to make.
        relaxation: A number in (0, 2), or one for each iteration.
        tolerance: The relative residual at which to stop.
        initial: The first estimate.
        seed: For ``random-kaczmarz``.
        short_delay: Look less far to each side.
        span: A start and a stop in seconds, to get only that stretch.

    Returns:
        The iterates. Each diagnosis has the iterate's residual, and the warnings, which are not
        issued.

    Raises:
        InputError: As `reconstruct` does, or the record is too long to follow each iterate.

    Example:
        >>> import station
        >>> keys = {"kind": "iaf", "threshold": 1e-3, "bias": 1, "bandwidth": 100}
        >>> profile = station.Profile.from_dict(keys)
        >>> events = station.Events.from_times([k / 1250 for k in range(500)])
        >>> first, second = station.iterates(events, profile, iterations=2)
        >>> second.diagnosis.residual < first.diagnosis.residual
        True
    """
    events = options.as_events(events)
    settings = dense.Settings(method, iterations, relaxation, tolerance, seed)
    task = options.task_for_profile(profile, bandwidth, rate, settings, initial, short_delay)
    return _record(events, profile, task, span).iterates(settings)


def bandwidth_of(events: Events, profile: Profile, word: str = "auto") -> float:
    """The band that the events' signal fills, in Hz."""
    if word.lower() != "auto":
        raise InputError(f"The bandwidth is {word!r}. Give a number of hertz, or 'auto'.")
    options.require_events(events)
    whole = complete(events, replace(require_profile(profile), bandwidth=None))

    def decode(some: Events, band: float) -> Reconstruction:
        unsigned = events.polarity is None and len(profile.channels) == 1
        some = replace(some, polarity=None) if unsigned else some
        return reconstruct(some, profile, bandwidth=band, quiet=True)

    return find_bandwidth(whole, profile, decode)


def _record(
    events: Events, profile: Profile, task: Task, span: tuple[float, float] | None
) -> WholeRecord:
    if len(events) < 2:
        raise InputError(
            f"There {'is 1 event' if len(events) else 'are no events'}, too few to reconstruct. "
            "Check the channel, or record for longer."
        )

    def fill(task: Task) -> Feed:
        feed = EventFeed(task, events, span)
        feed.add_events(events)
        feed.pass_on(last=True)
        return feed

    seconds = (int(events.ticks[-1]) - int(events.ticks[0])) * events.tick
    if span is None and 2 * task.bandwidth * seconds > len(events):
        longest = int(np.diff(events.ticks).max()) * events.tick
        options.require_plausible(task.bandwidth, len(events), seconds, longest)
    samples = partial(samples_of, events, profile)
    return WholeRecord(task, len(events), seconds, fill, samples, span, events.simulated)
