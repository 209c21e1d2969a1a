"""The maker's SDK, whose model of the firmware names and types each parameter, agrees with our driver."""

import pytest


@pytest.mark.parametrize("port", ["network", "serial"])
def test_the_makers_client(dry_bench, request, port):
    sdk = pytest.importorskip("toptica.lasersdk.dlcpro.v3_3_3", reason="toptica-lasersdk is not installed")
    bench = dry_bench()
    ours, number = bench.probe, bench.rack.servers["probe"].port
    ours.current.put(0.1234)
    ours.piezo.put(71.5)
    if port == "serial":
        connection = sdk.SerialConnection(request.getfixturevalue("pseudo_terminal")(number))
    else:
        connection = sdk.NetworkConnection("127.0.0.1", number, 0)  # 0: no monitoring line
    with sdk.DLCpro(connection) as client:
        head = client.laser1.dl
        assert client.serial_number.get() in ours.identity.get()
        assert (head.cc.current_set.get(), head.pc.voltage_set.get()) == (123.4, 71.5)
        assert (client.laser1.emission.get(), head.lock.state.get()) == (True, 5)
        assert (head.pc.voltage_min.get(), head.pc.voltage_max.get()) == ours.piezo_range
        assert (head.cc.feedforward_enabled.get(), head.cc.feedforward_factor.get()) == (False, -0.5)
        assert head.cc.current_clip.get() == ours.current_limit * 1000
        assert not (client.interlock_open.get() or client.frontkey_locked.get() or client.system_health.get())

        head.cc.current_set.set(90.5)
        head.pc.voltage_set.set(1e-5)
        head.lock.lock_enabled.set(False)
        assert (ours.current.get(), ours.piezo.get(), ours.locked.get()) == (0.0905, 1e-5, False)
        client.laser1.scan.enabled.set(True)
        ours.needs_lock = False
        assert "sweeping" in ours.fault.get()
        head.cc.enabled.set(False)
        assert (ours.enabled.get(), ours.emission.get()) == (False, False)
