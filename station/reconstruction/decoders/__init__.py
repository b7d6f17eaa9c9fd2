"""The decoders, one for each method. Each takes samples and gives values, by `push` and `flush`.

A `Decoder` gets each channel's completed `Events`, or its `Samples`, and gives `Piece`s of evenly
spaced output. Those here are `tiled`: they cut the time axis into jobs. A `job` mends its samples
and finds their limit, and a `readout` turns that into values, error bars and `findings`.
"""

from collections.abc import Mapping

from station.reconstruction.decoders.bandlimited import BandlimitedDecoder
from station.reconstruction.decoders.base import Decoder
from station.reconstruction.decoders.paper import DenseDecoder, PocsDecoder

DECODERS: Mapping[str, type[Decoder]] = {
    "auto": BandlimitedDecoder,
    "pocs": PocsDecoder,
    "pinv": DenseDecoder,
    "cg": DenseDecoder,
    "frame": DenseDecoder,
    "kaczmarz": DenseDecoder,
    "random-kaczmarz": DenseDecoder,
}
