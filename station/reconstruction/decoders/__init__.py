"""The decoders, one for each method and model. Each takes samples and gives values.

A `Decoder` gets each channel's completed `Events`, or its `Samples`, and gives `Piece`s of evenly
spaced output. Those here are `tiled`: they cut the time axis into jobs. A `job` mends its samples
and finds their limit, and a `readout` turns that into values, error bars and `findings`.
"""

from collections.abc import Mapping

from station.reconstruction.decoders.bandlimited import BandlimitedDecoder
from station.reconstruction.decoders.base import Decoder
from station.reconstruction.decoders.modelled import BandPassDecoder, SmoothDecoder
from station.reconstruction.decoders.paper import DenseDecoder, PocsDecoder
from station.reconstruction.task import BAND_PASS, SMOOTH

DECODERS: Mapping[str, type[Decoder]] = {
    "auto": BandlimitedDecoder,
    SMOOTH: SmoothDecoder,
    BAND_PASS: BandPassDecoder,
    "pocs": PocsDecoder,
    "pinv": DenseDecoder,
    "cg": DenseDecoder,
    "frame": DenseDecoder,
    "kaczmarz": DenseDecoder,
    "random-kaczmarz": DenseDecoder,
}
