import codecs

import pytest

from firmware_interface import InputError, Profile
from firmware_interface.model.encoders import Asdm, IntegrateAndFire

CLEAN = '# 10 µF\nkind = "asdm"\nthreshold = 1.5e-5\nbias = 2.0\nbandwidth = 8000.0\n'
IAF = 'kind = "iaf"\nthreshold = 1e-4\nbias = 1\n'


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        codecs.BOM_UTF8 + CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode("cp1252"),
        b'Kind = "ASDM"\nTHRESHOLD = "15u"\nbias = 2\nbandwidth = 8000',
    ],
)
def test_a_profile_reads_the_same_however_it_was_saved(tmp_path, data):
    (path := tmp_path / "board.toml").write_bytes(data)
    assert Profile.load(path) == Profile((Asdm(threshold=1.5e-5, bias=2.0),), 8000.0)


@pytest.mark.parametrize(
    ("text", "encoding", "line"),
    [
        (CLEAN, "utf-16", 1),
        (CLEAN, "utf-16-be", 1),
        (CLEAN.replace("1.5e-5", '"15µ"'), "cp1252", 3),
    ],
)
def test_a_setting_that_is_not_utf8_is_refused_by_its_line(tmp_path, text, encoding, line):
    (path := tmp_path / "board.toml").write_bytes(text.encode(encoding))
    with pytest.raises(InputError, match=f"Line {line} .* is not UTF-8. Save it as UTF-8"):
        Profile.load(path)


def test_what_is_saved_reads_back_equal(tmp_path):
    channels = IntegrateAndFire(threshold=1 / 3, bias=2, leak=7.5), Asdm(bias=1, inverted=True)
    uncertainties = {"threshold": 1e-9, "clock_ppm": 0.5}, {"bias": 0.01}
    notes = {"method": 'a "quoted"\nname', "source": "Kan\ufffdl µ"}
    for profile in (
        Profile(channels, 4e3, ((1.0,), (-0.5,)), 12.5, uncertainties, notes),
        Profile(channels[:1], None, None, -3.0, uncertainties[:1], notes),
    ):
        profile.save(tmp_path / "p.toml")
        assert Profile.load(tmp_path / "p.toml") == profile


def test_a_fast_timer_shortens_the_true_second():
    assert float(Profile.from_toml(IAF + "clock_ppm = 5000").clock_scale) == 1000 / 1005


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (IAF + "leek = 3", "'leek' is unknown for kind 'iaf'. Did you mean 'leak'"),
        (IAF.replace("1e-4", "-1e-4"), "threshold is -0.0001, but must be positive"),
        (IAF + "leak = -1", "cannot be negative"),
        (IAF + "leak = inf", "finite"),
        (IAF + "leak = true", "not a number"),
        (IAF + "bandwidth = 0", "above zero"),
        (IAF + "format = 4", "Upgrade"),
        (IAF + "mixing = [[1], [1]]", "one row for each channel"),
        (IAF + "mixing = [[0]]", "all zero"),
        (IAF + "bias = 2", "not TOML"),
        (IAF + "[uncertainty]\ntreshold = 1", "Did you mean 'threshold'"),
        ('kind = "iaf"\nbias = 1', "needs threshold"),
        ('kind = "asdn"', "Did you mean 'asdm'"),
        ('kind = "asdm"\nbias = -1', "inverted = true"),
        ("", "no kind"),
        ("#" * 2_000_001, "over 2 MB"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_profile_is_refused_with_its_name_and_cause(tmp_path, text, cause):
    (path := tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml.*{cause}"):
        Profile.load(path)


@pytest.mark.parametrize(
    "table",
    [
        {"keys": ["bias", "leak"], "factor": [[1.0, 0.0]]},
        {"keys": ["bias"], "factor": [[float("inf")]]},
        {"keys": "bias", "factor": 1},
        {"input_range": [1.0, -1.0]},
    ],
)
def test_a_damaged_covariance_is_refused(table):
    with pytest.raises(InputError, match="Calibrate again, or remove the table"):
        Profile.from_dict({"kind": "iaf", "threshold": 1e-4, "bias": 2, "covariance": table})
