"""The simulator against pandapipes and STANET, on every gas network that pandapipes ships."""

import pandapipes_comparison as peer
import pytest

pytestmark = pytest.mark.validation


def test_no_network_is_left_out():
    assert set(peer.results()["networks"]) == {*peer.STANET, *peer.WITH_PUMPS, "schutterwald"}


@pytest.mark.parametrize("name", peer.STANET)
def test_small_networks(name):
    found = peer.compare(name)
    assert found["pandapipes"].error <= found["pandapipes"].target
    assert found["STANET"].error <= found["STANET"].target


def test_schutterwald():
    found = peer.compare("schutterwald")["pandapipes"]
    assert found.drop > 20 and found.error <= 0.0004 * found.drop


@pytest.mark.parametrize("name", peer.WITH_PUMPS)
def test_pumps_are_refused(name):
    with pytest.raises(ValueError, match="pump curves are not modelled"):
        peer.read(name)
