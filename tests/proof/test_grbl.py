"""grbl-streamer against our emulator, on a pseudo-terminal."""

import threading
import time

import pytest

grbl_streamer = pytest.importorskip("grbl_streamer", reason="needs grbl-streamer")


def eventually(condition):
    deadline = time.monotonic() + 10
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_it_and_our_driver_see_the_same_board(dry_bench, pseudo_terminal):
    bench = dry_bench("instruments.rail.driver=grbl")
    rail, stage = bench.rail, bench.rack.bench.stages["rail"]
    theirs = grbl_streamer.GrblStreamer(lambda event, *data: None)
    theirs.poll_interval = 0.02
    # Its threads inherit `daemon`. After a failure they would else keep the interpreter from exiting.
    port = pseudo_terminal(bench.rack.servers["rail"].port)
    threading.Thread(target=theirs.cnect, args=(port,), daemon=True).start()
    try:
        eventually(lambda: theirs.connected)
        # It resets the board as it connects, and our driver does not trust the position after that.
        assert "not homed" in rail.fault.get()
        rail.home().wait()

        rail.move(-12.5)
        theirs.poll_start()
        eventually(lambda: (theirs.cmode, theirs.cmpos[0]) == ("Idle", -12.5))
        rail.depart(80, 1).wait()
        eventually(lambda: theirs.cmode == "Jog")
        rail.stop()
        eventually(lambda: (theirs.cmode, theirs.cmpos[0]) == ("Idle", rail.position))

        theirs.send_immediately("G90 G1 X33.25 F60")
        eventually(lambda: stage.target == 33.25)
        assert rail.fix().moving
        bench.clock.sleep(60)
        assert rail.position == 33.25

        theirs.send_immediately("G1 X0")
        eventually(lambda: stage.target == 0)
        rail.make_safe()  # stops another program's move too
        eventually(lambda: theirs.cmode == "Hold:0")
    finally:
        theirs.disconnect()
