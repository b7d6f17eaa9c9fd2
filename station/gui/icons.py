"""The toolbar's icons, drawn from a few strokes so that they are sharp on any screen."""

from pyqtgraph.Qt import QtCore, QtGui

from station.gui import theme

_GRID = 16  # units across an icon
_SCALE = 4  # pixels a unit

# Each stroke is x, y, x, y, ... on a grid of 16.
_STROKES: dict[str, tuple[tuple[float, ...], ...]] = {
    "connect": ((6, 1.5, 6, 5), (10, 1.5, 10, 5), (4, 5, 12, 5, 12, 8, 8, 11.5, 4, 8, 4, 5),
                (8, 11.5, 8, 15)),
    "open": ((2, 3, 6, 3, 8, 5, 14, 5, 14, 13, 2, 13, 2, 3),),
    "run": ((4.5, 3, 13, 8, 4.5, 13, 4.5, 3),),
    "pause": ((5.5, 3, 5.5, 13), (10.5, 3, 10.5, 13)),
    "single": ((1.5, 12, 5.5, 12, 5.5, 4, 10.5, 4, 10.5, 12, 14.5, 12),),
    "cursors": ((3, 2, 3, 14), (13, 2, 13, 14), (6, 8, 10, 8)),
    "calibrate": ((2, 5, 14, 5), (10.5, 2.5, 10.5, 7.5), (2, 11, 14, 11), (5.5, 8.5, 5.5, 13.5)),
    "box": ((2, 6, 2, 2, 6, 2), (10, 2, 14, 2, 14, 6), (14, 10, 14, 14, 10, 14),
            (6, 14, 2, 14, 2, 10)),
    "fit": ((2, 8, 14, 8), (4.5, 5.5, 2, 8, 4.5, 10.5), (11.5, 5.5, 14, 8, 11.5, 10.5)),
    "previous": ((10.5, 3, 5.5, 8, 10.5, 13),),
    "next": ((5.5, 3, 10.5, 8, 5.5, 13),),
    "down": ((3, 5.5, 8, 10.5, 13, 5.5),),
    "close": ((4, 4, 12, 12), (12, 4, 4, 12)),
    "station": ((1, 8, 3, 3.5, 5, 2.5, 7, 5.5, 9, 8.5, 11, 8.5, 15, 3), (2, 12, 2, 15),
                (5, 12, 5, 15), (9, 12, 9, 15), (14, 12, 14, 15)),
}  # fmt: skip


def icon(name: str, colour: str = theme.TEXT) -> QtGui.QIcon:
    """Return the icon of one of the strokes above, or "record", which is a dot."""
    pixmap = QtGui.QPixmap(_GRID * _SCALE, _GRID * _SCALE)
    pixmap.fill(QtCore.Qt.GlobalColor.transparent)
    pen = QtGui.QPen(QtGui.QColor(colour), 10 if name == "record" else 1.5)
    pen.setCapStyle(QtCore.Qt.PenCapStyle.RoundCap)
    pen.setJoinStyle(QtCore.Qt.PenJoinStyle.RoundJoin)
    painter = QtGui.QPainter(pixmap)
    painter.setRenderHint(QtGui.QPainter.RenderHint.Antialiasing)
    painter.scale(_SCALE, _SCALE)
    painter.setPen(pen)
    if name == "record":
        painter.drawPoint(QtCore.QPointF(_GRID / 2, _GRID / 2))
    for stroke in _STROKES.get(name, ()):
        painter.drawPolyline(QtGui.QPolygonF(list(map(QtCore.QPointF, stroke[::2], stroke[1::2]))))
    painter.end()
    return QtGui.QIcon(pixmap)
