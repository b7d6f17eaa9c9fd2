"""The examples in docstrings run, and ``help()`` can be read."""

import doctest
import importlib
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in ("station", "firmware_interface", "calibration")
    for path in (ROOT / package).rglob("*.py")
    if ">>> " in path.read_text("utf-8")
)


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for number, example in enumerate(doctest.DocTestFinder().find(importlib.import_module(module))):
        (folder := tmp_path / str(number)).mkdir()  # two names may differ only in letter case
        monkeypatch.chdir(folder)
        runner.run(example)
    assert runner.tries and not runner.failures


def test_no_two_public_classes_share_a_name():
    packages = ("station", "firmware_interface", "calibration")
    sources = (path.read_text("utf-8") for name in packages for path in (ROOT / name).rglob("*.py"))
    names = Counter(re.findall(r"^class ([A-Z]\w*)", "\n".join(sources), re.M))
    assert [name for name, count in names.items() if count > 1] == []
