import numpy as np
import pytest

import labctl

DRIVER = "instruments.digitizer.driver=tektronix"


@pytest.mark.parametrize("model", ["MSO58B", "MDO34", "MDO3054", "TBS2104B"])
@pytest.mark.parametrize("window", [0.3e-3, 4.5e-3])
def test_each_series_gives_a_whole_window_of_true_volts(dry_bench, model, window):
    bench = dry_bench(DRIVER, f"instruments.digitizer.window={window}s", "instruments.digitizer.channel=2")
    emulator = bench.rack.servers["digitizer"].emulator
    emulator.identity, emulator.channels[2].probe = f"TEKTRONIX,{model},SIMULATED,FV:1.0", 10.0
    bench.digitizer.trigger().wait()
    [waveform] = bench.digitizer.waveforms
    assert len(waveform.volts) * waveform.interval == pytest.approx(window, rel=2e-3)
    assert waveform.interval <= 1.01 / 100e3 / 20
    assert np.mean(waveform.volts) == pytest.approx(bench.rack.bench.detector(0)[0][0].real, rel=1e-3)
    assert not bench.digitizer.incidents


def test_a_socket_server_in_terminal_mode_is_named(dry_bench):
    bench = dry_bench(DRIVER)
    bench.rack.servers["digitizer"].emulator.greeting = lambda: b"Terminal Session Started.\r\n> "
    with pytest.raises(labctl.InstrumentError, match='protocol "None"'):
        bench.digitizer.connect()


def test_an_older_series_with_other_commands_is_refused(dry_bench):
    bench = dry_bench(DRIVER)
    bench.rack.servers["digitizer"].emulator.identity = "TEKTRONIX,MSO2024B,C0,CF:91.1CT FV:v1.56"
    with pytest.raises(labctl.InstrumentError, match="does not know"):
        bench.digitizer.connect()
