"""The decoders, one for each method and signal model. Each takes samples and gives values.

A `Decoder` (`base`) gets each channel's completed `Events`, or its `Samples`. It gives `Piece`s of
evenly spaced output, with `GroupFindings` (`findings`) for the diagnosis. For the default method,
these are the steps between, in reading order:

1. `tiled` cuts the time axis into `Job`s. A job is a whole number of *tiles*, and also sees the
   samples for some *context* to each side. Jobs share no state, and run side by side.
2. `job` turns the events into samples, and has the repair and the engine find their limit. That
   gives one `GroupLimit` for each group of channels.
3. `readout` evaluates a group's limit at the output's times (`grid`), and decides where it is
   valid. That gives a `GroupOutput`.
4. `group_output` adds the groups' outputs up to the job's `Piece`.
5. `tiled` cross-fades the pieces of neighbouring jobs, and `uncoupling` undoes any capacitor.

`bandlimited` is the decoder that does just this. The decoders in `paper` keep the solved job
(`solution`), and put an iterate of a named method in the limit's place. Those in `modelled` replace
steps 2 and 3 by a fit from the `models` package and by `model_readout`.

A value's ``sigma`` is put together in `group_output`. For each group its square is the sum of:

- the square of the error bar that the engine or the model gives, from noise, misfit and a lack of
  samples. Where no trusted sample saw the input, it is at least the signal's size;
- the variance that the calibration leaves. `calibrated` hands each channel's decoded input and its
  profile's covariance to `calibration_error`, one package up, which has the method.

A value is not valid where either part passes its own tolerance, or where the input was not seen.
"""

from collections.abc import Mapping

from station.reconstruction.decoders.bandlimited import BandlimitedDecoder
from station.reconstruction.decoders.base import Decoder
from station.reconstruction.decoders.modelled import BandPassDecoder, SmoothDecoder
from station.reconstruction.decoders.paper import DenseDecoder, PocsDecoder
from station.reconstruction.task import BAND_PASS, SMOOTH

# The keys are the values of `Task.decoder_name`.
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
