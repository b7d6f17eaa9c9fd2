"""The link for ``sim://``, to the simulated board in this process."""

from firmware_interface.model import Profile
from firmware_interface.simulator.address import bench_at
from firmware_interface.simulator.bench import SimulatedBench
from firmware_interface.simulator.device import SimulatedDevice
from firmware_interface.support.errors import DeviceError
from firmware_interface.transports.base import Transport


class SimTransport(Transport):
    """A link to the bench that an address describes, or to a ``bench`` that the caller has built.

    An example of an address is ``sim://asdm?input=sine:1k:0.5&jitter=10n``.
    """

    def __init__(
        self, address: str, profile: Profile | None = None, bench: SimulatedBench | None = None
    ) -> None:
        super().__init__(address, profile)
        self.bench = bench or bench_at(address, profile)
        self._device = SimulatedDevice(self.bench)

    def open(self) -> None:
        if not self._device.plugged:
            raise DeviceError("The simulated board is unplugged. Wait for it to return.")

    def write(self, data: bytes) -> None:
        self._device.write(data)

    def read(self, timeout: float) -> bytes:
        data = self._device.read(timeout)
        if not data:
            self.open()  # raises if the board is unplugged
        return data

    def close(self) -> None:
        """Do nothing. The simulated board runs on, as one with its own supply would."""

    def clock(self) -> float:
        return self._device.clock()

    def wait(self, seconds: float) -> None:
        self._device.read(seconds)
