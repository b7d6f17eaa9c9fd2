from .errors import DeviceError as DeviceError
from .errors import InputError as InputError
from .errors import StationError as StationError
from .errors import StationWarning as StationWarning
from .events import Events as Events
from .events import Gap as Gap
from .profile import Profile as Profile
from .waveform import Waveform as Waveform
