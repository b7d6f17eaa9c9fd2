from contextlib import closing, contextmanager

import pytest
from pytest import approx

from firmware_interface.instruments.supplies import scpi
from firmware_interface.instruments.supplies.scpi import ScpiSupply, SupplyAddress
from station import DeviceError, InputError
from tests.software_supply import IDENTITIES, SoftwareSupply


@contextmanager
def driven(model, options="", limit=None):
    device = SoftwareSupply(model)
    with device.serving() as resource:
        address = SupplyAddress.parse(resource + options)
        with closing(address.link):
            yield device, lambda: ScpiSupply(address, limit)


@pytest.mark.parametrize("model", IDENTITIES)
def test_the_load_gets_only_the_voltages_that_were_asked_for(model):
    with driven(model, limit=0.02) as (device, open_supply):
        supply = open_supply()
        supply.set(1.8)
        supply.set(1.6)
        readings = supply.read()
        assert (readings["voltage"], readings["current"]) == approx((1.6, 1.6e-3))
        supply.off()
        assert device.seen == [(1, 1.8), (1, 1.6)] and not device.is_on
        assert device.outputs[1].limit == 0.02


@pytest.mark.parametrize("model", IDENTITIES)
def test_a_supply_at_its_current_limit_is_an_error(model, monkeypatch):
    monkeypatch.setattr(scpi, "_RISE_TIME", 0)
    with (
        driven(model, limit=1e-3) as (_, open_supply),
        pytest.raises(DeviceError, match="current limit of 1 mA"),
    ):
        open_supply().set(1.8)


def test_a_setting_that_does_not_read_back_is_never_switched_on():
    with driven("DP832", "?output=2") as (device, open_supply):
        device.stuck = True
        with pytest.raises(DeviceError, match=r"set to 12 V in place of 1\.8 V"):
            open_supply().set(1.8)
        assert not device.seen


def test_what_a_model_cannot_do_is_refused():
    with (
        driven("E36312A") as (device, open_supply),
        pytest.raises(InputError, match="cannot put out 18 V"),
    ):
        open_supply().set(18)
    with driven("2450") as (device, open_supply):
        device.language = "TSP"
        with pytest.raises(DeviceError, match="not set to SCPI"):
            open_supply()
    with (
        driven("2400", "?output=2") as (_, open_supply),
        pytest.raises(InputError, match="no output 2"),
    ):
        open_supply()
