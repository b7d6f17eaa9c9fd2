"""Instruments' own files, against readings that other parsers made."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from station import InputError
from station.files import load

CAUSES = {
    "ngspice/dc_sweep_binary.raw": "no signal against time",
    "ltspice/stepped.raw": "several runs",
    "tek_isf/rf_spectrum.isf": "'Hz'.*no signal against time",
    "lecroy_trc/header_only.trc": "no samples|cut short",
    "mat73/timeseries_object.mat": "timeseries",
    "made/cadence_dc_sweep.vcsv": "'xunit'.*no signal against time",
    "made/terminal_cut_no_heading.csv": "none is known to be time",
}

pytestmark = pytest.mark.filterwarnings("ignore:The (file ends|log starts) within a line")


@pytest.fixture
def having(shared_data):
    """List (path, what is expected of it) for each real file whose expectations have a key."""

    def files(key):
        folder = shared_data / "instruments"
        expected = json.loads((folder / "EXPECTED.json").read_text())
        del expected["key"]
        paths = {folder / name: facts for name, facts in expected.items() if key in facts}
        assert paths
        return paths.items()

    return files


def test_waveforms(having):
    for path, expected in having("waveforms"):
        capture = load(path, sample_rate=expected.get("sample_rate"))
        names = [name for name in expected["waveforms"] if name not in expected.get("optional", [])]
        assert [channel.name for channel in capture.channels] == names, path
        assert capture.time_base and capture.scale
        for name in names:
            trace, (count, *ends) = capture.waveform(name), expected["waveforms"][name]
            assert len(trace) == count and trace.valid.all()
            figures = [trace.time[0], trace.time[-1], trace.value.min(), trace.value.max()]
            assert_allclose(figures, ends, rtol=1e-7, atol=1e-20, err_msg=f"{path} {name}")


def test_edges(having):
    for path, expected in having("edges"):
        figures = {
            (channel.count, channel.first_s, channel.last_s)
            for channel in load(path).channels
            if channel.count
        }
        assert_allclose(np.array(sorted(figures)), expected["edges"], rtol=1e-14, err_msg=str(path))


def test_refusals(having):
    for path, _ in having("refuse"):
        with pytest.raises(InputError, match=CAUSES[f"{path.parent.name}/{path.name}"]):
            load(path)


def test_a_scopes_binary_file_agrees_with_its_own_csv(shared_data):
    for binary, text in (
        ("keysight_bin/MSO7034A_2ch.bin", "scope_keysight/MSO7034A_2ch.csv"),
        ("rigol_wfm/DS1102E-B.wfm", "scope_rigol/DS1102E-B.csv"),
    ):
        from_binary = load(shared_data / "instruments" / binary)
        from_text = load(shared_data / "captures" / text)
        values = [file.waveform(file.channels[0].name).value for file in (from_binary, from_text)]
        assert_allclose(*(np.quantile(volts, [0.1, 0.9]) for volts in values), atol=0.1)
