"""Writing a page's files into its folder, without replacing a file that the user made or edited."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from firmware_interface.support.errors import InputError, warn
from firmware_interface.support.progress import Progress
from firmware_interface.support.replacing import new_result, require_earlier_result
from firmware_interface.support.storage import SavedElsewhere, write_text
from firmware_interface.support.writing.rows import write_table
from station.datasheet.plots import Plot

_SORT = "part of a datasheet"  # a file is replaced only by a result of the same sort


class OutputFolder:
    """The folder of a datasheet or a comparison. With ``force``, any file in it may be replaced."""

    def __init__(self, path: Path, force: bool) -> None:
        self.path = path
        self._force = force

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse to go on if one of these files may not be replaced. Call it before long work."""
        if self.path.is_file():
            raise InputError(f"{self.path} is a file. Name a folder.")
        if not self._force:
            for path in (self.path / name for name in names):
                require_earlier_result(path, _SORT)

    def write(self, name: str, writer: Callable[[Path], object]) -> None:
        """Call ``writer`` with a file's path.

        If a spreadsheet holds the file open, it is saved under another name, with a warning.
        """
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with new_result(path, _SORT, self._force):
                writer(path)
        except SavedElsewhere as error:
            warn(str(error))

    def write_text(self, name: str, text: str) -> None:
        self.write(name, lambda path: write_text(path, text))

    def write_json(self, name: str, keys: Mapping[str, Any]) -> None:
        self.write_text(name, json.dumps(keys, indent=2, allow_nan=False) + "\n")

    def write_records(
        self, name: str, records: Sequence[Mapping[str, Any]], simulated: bool
    ) -> None:
        """Write a CSV file with a line for each record, and a column for each of their keys."""
        names = dict.fromkeys(key for record in records for key in record)
        columns = {key: [record.get(key) for record in records] for key in names}
        self.write(name, lambda path: write_table(path, columns, simulated=simulated))

    def write_plots(
        self, plots: Sequence[Plot], simulated: bool, progress: Progress
    ) -> dict[str, bytes]:
        """Write each plot's PDF and CSV, and return its SVG by its name."""
        from station.datasheet.drawing import draw_plot, write_numbers  # it imports Matplotlib

        pictures = {}
        for number, plot in enumerate(plots):
            progress(number / len(plots), "Drawing the plots")

            def draw(path: Path, plot: Plot = plot) -> None:
                pictures[plot.name] = draw_plot(plot, path, simulated)

            self.write(f"plots/{plot.name}.pdf", draw)
            self.write(f"plots/{plot.name}.csv", partial(write_numbers, plot, simulated=simulated))
        return pictures
