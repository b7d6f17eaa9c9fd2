"""From a point's recording to its rows. Nothing else goes in, so a resumed run gives the same."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from firmware_interface.model import Events, Profile, Waveform, format_si
from firmware_interface.support.errors import InputError
from station.metrics import measure_tone
from station.plans.plan import Plan
from station.plans.results import Row
from station.plans.sweeps import END_PERIODS, Point
from station.reconstruction import reconstruct
from station.recording import Recording

_MOST_OF_IT = 0.8  # of a point's time: to have measured less deserves a note


def measure(plan: Plan, point: Point, recording: Recording, name: str) -> Iterator[Row]:
    """Yield a row for each of the plan's channels. The table calls the recording ``name``."""
    profile, events = recording.profile or plan.profile, recording.between().events
    blank = Row(
        point=point.number,
        sweep=point.sweep,
        amplitude_v=point.amplitude,
        frequency_hz=point.frequency,
        offset_v=point.offset,
        repeat=point.repeat,
        event_rate_hz=math.nan,
        lost=0,
        gaps=0,
        simulated=recording.simulated,
        recording=name,
    )
    if profile.mixing is not None or len(profile.channels) == 1:
        sources = [replace(blank, channel=source) for source in plan.channels]
        yield from _decoded_together(plan, point, events, profile, sources)
        return
    for channel in plan.channels:
        own_events, own_profile = events.of_channel(channel), profile.of_channel(channel)
        rows = [replace(blank, channel=channel)]
        yield from _decoded_together(plan, point, own_events, own_profile, rows)


def _decoded_together(
    plan: Plan, point: Point, events: Events, profile: Profile, rows: list[Row]
) -> Iterator[Row]:
    """Fill in the rows of one channel, or of the sources that one reconstruction gives."""
    notes = [f"Gap: {cause}." for cause in dict.fromkeys(gap.cause for gap in events.gaps)]
    unbroken = _longest_unbroken(events)
    scale, rate = float(profile.clock_scale), math.nan
    if not events.gaps:
        rate = len(events) / (point.seconds * scale)
    elif span := _span(unbroken):
        rate = (len(unbroken) - 1) / (span * scale)
    if len(unbroken) > 1 and _span(unbroken) < _MOST_OF_IT * point.seconds:
        notes.append(f"Only {format_si(_span(unbroken), 's', 3)} could be used.")
    signals = None
    try:
        signals = _signals(unbroken, profile, notes)
    except InputError as error:  # a board that is silent at this point is a finding, not a failure
        notes.append(f"Not measured: {error}")
    for blank in rows:
        row = replace(
            blank, event_rate_hz=rate, lost=events.lost, gaps=len(events.gaps), note=" ".join(notes)
        )
        if signals is not None:
            values = signals.columns[:, row.channel if profile.mixing else 0]
            row = _with_tone(row, Waveform(signals.time, values), profile, plan.full_scale)
        missed = "; ".join(_missed(point, row, any(gap.lost is None for gap in events.gaps)))
        verdict = "fail" if missed else "pass" if point.limits else ""
        yield replace(row, verdict=verdict, missed=missed)


def _with_tone(row: Row, signal: Waveform, profile: Profile, full_scale: float | None) -> Row:
    """Return the row with the figures of its tone, or with a note on why there are none."""
    try:
        tone = measure_tone(
            signal, row.frequency_hz, bandwidth=profile.bandwidth, full_scale=full_scale
        )
    except InputError as error:
        return replace(row, note=f"{row.note} Not measured: {error}".strip())
    return replace(
        row,
        sinad_db=tone.sinad_db,
        enob=tone.enob,
        snr_db=tone.snr_db,
        thd_db=tone.thd_db,
        sfdr_db=tone.sfdr_db,
        gain_db=20 * math.log10(tone.sine.amplitude / row.amplitude_v),
    )


def _span(events: Events) -> float:
    return float(events.ticks[-1] - events.ticks[0]) * events.tick if len(events) else 0.0


def _longest_unbroken(events: Events) -> Events:
    """After a reboot the tone's phase is no longer known, so no fit may cross a gap."""
    whole = replace(events, gaps=())
    cuts = [0, *(gap.index for gap in events.gaps), len(events)]
    return max((whole[start:stop] for start, stop in pairwise(cuts)), key=_span)


def _signals(events: Events, profile: Profile, notes: list[str]) -> Waveform:
    """The reconstruction without its ends. What it warns of is added to ``notes``."""
    found = reconstruct(events, profile, quiet=True)
    notes += found.diagnosis.warnings
    end = END_PERIODS / (2 * profile.require_bandwidth())
    # Stretches that are not valid stay in: leaving them out would flatter an overloaded board.
    signal = Waveform(found.time, found.columns)
    return signal.between(found.time[0] + end, found.time[-1] - end) if len(found) else signal


def _missed(point: Point, row: Row, uncounted: bool) -> Iterator[str]:
    for limit in point.limits:
        column, value = limit.column, getattr(row, limit.column)
        if column == "lost" and uncounted:
            yield "lost is unknown"
        elif math.isnan(value):
            # A tone with no harmonic in the band has no THD, and so cannot have too much.
            if column != "thd_db" or math.isnan(row.sinad_db):
                yield f"{column} was not measured"
        elif value < limit.least:
            yield f"{column} {value:.6g} < {limit.least:.6g}"
        elif value > limit.most:
            yield f"{column} {value:.6g} > {limit.most:.6g}"
