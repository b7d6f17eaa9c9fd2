import json

from tests.captures import VCD
from tests.recordings import record_seconds


def test_a_capture_as_json_and_as_a_table(cli, tmp_path):
    path = tmp_path / "dump"
    path.write_text(VCD.replace("idle", "\x1b[2J"))
    facts = json.loads(cli("info", path, "--json").out)
    assert facts["channels"][0] == {
        "name": "top.out",
        "kind": "events",
        "count": 4,
        "first_s": 1e-9,
        "last_s": 6e-9,
    }
    assert [
        (channel["kind"], channel["count"], channel["first_s"]) for channel in facts["channels"][2:]
    ] == [
        ("events", 0, None),
        ("waveform", 2, 0),
    ]
    assert "complete" not in facts
    out = cli("info", path).out
    assert ["top.out", "events", "4", "1e-09", "6e-09", "600", "MHz"] in map(
        str.split, out.split("\n")
    )
    assert "\x1b" not in out


def test_a_recording_tells_its_losses_and_whether_it_is_complete(cli, tmp_path):
    path = tmp_path / "run.mcap"
    blocks = record_seconds(path)
    facts = json.loads(cli("info", path, "--json").out)
    assert (facts["lost"], facts["gaps"], facts["complete"]) == (5, 1, True)
    counts = {channel["name"]: channel["count"] for channel in facts["channels"]}
    assert counts["0"] + counts["1"] == sum(len(block.events) for block in blocks)
    assert counts["reference"] == sum(len(block.reference) for block in blocks)
    assert "5 lost" in cli("info", path).out

    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    result = cli("info", path)
    assert result.status == 0
    assert "incomplete" in result.out
    assert json.loads(cli("info", path, "--json").out)["complete"] is False


def test_the_option_that_a_refusal_names_mends_it(cli, tmp_path):
    path = tmp_path / "stamps.txt"
    path.write_text("500\n1500\n")
    result = cli("info", path, "--json")
    assert (result.status, result.out, result.err.count("\n")) == (1, "", 1)
    assert "--unit" in result.err
    facts = json.loads(cli("info", path, "--json", "--unit", "us").out)
    assert facts["channels"][0]["last_s"] == 1.5e-3
