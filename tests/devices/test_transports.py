"""Traps of pyvisa and pyserial, most of them from public bug reports."""

import contextlib
import os
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

import labctl
from labctl.devices import replies, scpi
from labctl.devices.registry import driver_for
from labctl.devices.wire.link import Framing, LinkError
from labctl.devices.wire.transports import link_to

ADDRESSES = ["TCPIP::127.0.0.1::{}::SOCKET", "socket://127.0.0.1:{}"]


@pytest.fixture(params=ADDRESSES, ids=["pyvisa", "pyserial"])
def scripted(request):
    """Opens a link to a server that calls `script(connection)` after the first line."""
    with contextlib.ExitStack() as stack:

        def start(script, timeout=2.0):
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))

            def serve():
                with contextlib.suppress(OSError), listener.accept()[0] as connection:
                    connection.recv(100)
                    script(connection)

            threading.Thread(target=serve, daemon=True).start()
            link = link_to(request.param.format(listener.getsockname()[1]), Framing(), timeout)
            link.open()
            stack.callback(link.close)
            return link

        yield start


# https://github.com/pyvisa/pyvisa-py/issues/376
@pytest.mark.parametrize("fault", ["late", "drop"])
def test_a_late_or_broken_reply_does_not_answer_the_next_query(dry_bench, fault):
    bench = dry_bench("instruments.lo.timeout=0.2s")
    bench.lo.frequency.put(7e9)
    bench.rack.inject(f"lo:{fault}")
    assert bench.lo.frequency.get() == 7e9
    time.sleep(0.2)
    assert bench.lo.power.get() == -20
    assert bench.lo.incidents


# https://github.com/pyvisa/pyvisa/issues/726
def test_two_threads_get_their_own_answers(dry_bench):
    lo = dry_bench().lo
    with ThreadPoolExecutor(2) as pool:
        answers = pool.map(lambda signal: {signal.get() for _ in range(50)}, (lo.frequency, lo.power))
        assert list(answers) == [{1e9}, {-20}]
    assert not lo.incidents


# https://github.com/pyvisa/pyvisa/issues/348 and https://github.com/pyvisa/pyvisa/issues/267
@pytest.mark.parametrize("payload", [b"abcd", b"a\nb\n", b"\n\n\n\n"])
def test_a_block_with_line_feeds_is_whole_and_leaves_nothing_behind(scripted, payload):
    def script(connection):
        connection.sendall(b"#14" + payload + b"\n")
        connection.recv(100)
        connection.sendall(b"next\n")

    link = scripted(script)
    assert scpi.query_block(link, "DATA?") == payload
    assert link.query("NEXT?") == "next"


# https://github.com/pyvisa/pyvisa/issues/348
def test_a_block_without_its_final_line_feed_is_an_error_within_the_deadline(scripted):
    link = scripted(lambda connection: (connection.sendall(b"#14abc\n"), connection.recv(100)), timeout=0.2)
    with pytest.raises(LinkError, match="no reply"):
        scpi.query_block(link, "DATA?")


# https://github.com/nominal-io/instro/issues/156
def test_small_writes_are_not_held_back_by_nagle(dry_bench):
    bench = dry_bench()
    bench.lo.connect()
    bench.rail.connect()
    visa = bench.lo.link._resource
    for connection in (visa.visalib.sessions[visa.session].interface, bench.rail.link._port._socket):
        assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


# https://github.com/nominal-io/instro/issues/156
def test_a_reset_connection_is_a_named_error(scripted):
    def reset(connection):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))

    with pytest.raises(LinkError):
        scripted(reset, timeout=0.3).query("*IDN?")


# https://github.com/pyserial/pyserial/issues/108 and https://github.com/pyserial/pyserial/issues/248
def test_half_a_line_is_not_a_reply(scripted):
    link = scripted(lambda connection: (connection.sendall(b"12"), connection.recv(100)), timeout=0.2)
    with pytest.raises(LinkError, match="no reply"):
        link.query("POS?")


# https://github.com/pyserial/pyserial/issues/487
def test_a_trickle_of_bytes_does_not_put_the_deadline_off(scripted):
    ended = threading.Event()

    def trickle(connection):
        for _ in range(400):
            connection.sendall(b"1")
            time.sleep(0.02)
        ended.set()

    with pytest.raises(LinkError, match="no reply"):
        scripted(trickle, timeout=0.2).query("POS?")
    assert not ended.is_set()


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="this system has no pseudo-terminals")
def test_a_serial_port_that_goes_away_is_a_named_error():
    near, far = os.openpty()
    link = link_to(os.ttyname(far), Framing(), 0.2)
    link.open()
    os.close(near)
    os.close(far)
    with pytest.raises(LinkError, match="the connection failed"):
        link.query("POS?")
    link.close()


@pytest.mark.parametrize("address", ADDRESSES)
def test_a_refused_port_names_the_instrument_and_its_key(address):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        lo = driver_for("lo", "keysight-mxg")(address.format(unused.getsockname()[1]), name="lo", timeout=0.2)
        with pytest.raises(labctl.InstrumentError, match=r"^lo: .*instruments\.lo\.address"):
            lo.connect()


@pytest.mark.parametrize("text", ["FREQ 1\n:OUTP ON", "FREQ 1\r", "FREQ \x18", "FREQ 1µ"])
def test_a_control_character_never_reaches_the_wire(dry_bench, wire, text):
    lo = dry_bench().lo
    lo.connect()
    wire()
    with pytest.raises(labctl.InputError, match="not sent"):
        lo.link.write(text)
    assert wire() == []


@given(st.text() | st.from_regex(r"[-+]?[0-9.,eE_]{1,12}|nan|inf", fullmatch=True))
def test_any_reply_is_a_finite_value_or_a_named_error(reply):
    for parse in (replies.number, replies.integer, replies.boolean):
        with contextlib.suppress(LinkError):
            assert parse(reply) == float(reply)
            assert abs(parse(reply)) < 1e38
