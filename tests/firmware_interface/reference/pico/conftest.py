import re

import pytest

from firmware_interface.reference.projects import PROJECTS
from station.cli.app import main


@pytest.fixture(scope="session")
def build(require, tmp_path_factory):
    """Return a function that builds the UF2 file with other settings: ``build(CHANNELS=3)``."""
    require("node and rp2040js, which .ci/pico installs", "node", "-e", "require('rp2040js')")
    if missing := PROJECTS["pico"].missing():
        require(", ".join(missing), "false")
    folder = tmp_path_factory.mktemp("pico") / "my project é"
    PROJECTS["pico"].write(folder)
    usual = (folder / "settings.h").read_text()

    def image(**settings):
        text = usual
        for name, value in settings.items():
            text, count = re.subn(rf"(?<=#define {name} )\S+", str(value), text)
            assert count == 1
        (folder / "settings.h").write_text(text)
        assert main(["firmware", "pico", "-o", str(folder)]) == 0
        assert "warning" not in (folder / "build.log").read_text()
        return (folder / "build/timestamper.uf2").rename(tmp_path_factory.mktemp("image") / "p.uf2")

    return image


@pytest.fixture(scope="session")
def image(build):
    return build()
