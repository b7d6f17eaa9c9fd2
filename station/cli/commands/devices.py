"""``station devices``: list what is plugged into this computer."""

from station.cli import options as opt
from station.cli.console import printable, tell


def command(
    udev: bool = opt.flag(
        "--udev", "Print the udev rule that lets you use USB instruments on Linux."
    ),
    as_json: bool = opt.JSON,
) -> None:
    """List serial ports and USB instruments, and say why one cannot be used.

    Nothing is sent to any of them, and the network is not searched.

    \b
    Example:
      station devices
    """
    import json
    from dataclasses import asdict

    from firmware_interface.instruments import discovery
    from firmware_interface.support.errors import warn

    if udev:
        print(discovery.UDEV_RULE, end="")
        tell(
            f"To install it: station devices --udev | sudo tee {discovery.UDEV_FILE}\n"
            "Then run 'sudo udevadm control --reload' and plug the instrument in again."
        )
        return
    by_bus = {"serial": discovery.serial_ports(), "usb": discovery.usb_instruments()}
    if as_json:
        listed = {bus: list(map(asdict, devices)) for bus, devices in by_bus.items()}
        print(json.dumps(listed, indent=2))
    else:
        for title, devices in zip(
            ("Serial ports", "USB instruments"), by_bus.values(), strict=True
        ):
            print(f"{title}:" if devices else f"{title}: none")
            width = max((len(device.address) for device in devices), default=0)
            for device in devices:
                print(printable(f"  {device.address:{width}}  {device.description}"))
                if device.problem:
                    print(f"    {device.problem}")
        print("Simulated boards: sim://iaf, sim://asdm, sim://bipolar, sim://levels, sim://mixed")
    if problem := discovery.usb_problem():
        warn(problem)
