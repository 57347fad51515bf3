"""Each line is either given to the reader or left whole in the input, whenever the reader stops."""

import fcntl
import os
import socket
import termios
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from random import Random

import pytest

from fairmesh.cli import input_lines
from fairmesh.cli.input_lines import InputLines, LineCutOff
from support.command import wait_until

LIMIT = 10**6
LINES = [b"line %d\n" % number for number in range(20)]
STREAMS = ["pipe", "small pipe", "fifo", "socket"]


@pytest.fixture
def ends(request, tmp_path):
    """The descriptor to read, and a file that writes to it."""
    match request.param:
        case "pipe" | "small pipe":
            source, sink = os.pipe()
            if request.param == "small pipe":
                fcntl.fcntl(source, fcntl.F_SETPIPE_SZ, 4096)
        case "fifo":  # As systemd opens it.
            os.mkfifo(tmp_path / "input")
            source = os.open(tmp_path / "input", os.O_RDWR | os.O_NONBLOCK)
            sink = os.open(tmp_path / "input", os.O_WRONLY)
        case "socket" | "packets":
            kind = socket.SOCK_STREAM if request.param == "socket" else socket.SOCK_SEQPACKET
            source, sink = (end.detach() for end in socket.socketpair(type=kind))
        case "file":
            sink = os.open(tmp_path / "input", os.O_WRONLY | os.O_CREAT)
            source = os.open(tmp_path / "input", os.O_RDONLY)
        case "terminal":
            sink, source = os.openpty()
    with os.fdopen(sink, "wb") as writer:
        yield source, writer
        os.close(source)


def send(writer, data):
    writer.write(data)
    writer.flush()


def take(source, count):
    """What a reader gets that is told to stop during its line number `count`."""
    lines, found = InputLines(source, LIMIT), []
    for line in lines.read():
        found.append(line)
        if len(found) == count:
            lines.stop()
    return found


def waiting(source):
    return int.from_bytes(fcntl.ioctl(source, termios.FIONREAD, bytes(4)), "little")


@pytest.fixture
def reading():
    """Starts a reader on a thread, and gives it with the future list of its lines."""
    with ThreadPoolExecutor() as threads, ExitStack() as cleanup:

        def start(source):
            cleanup.callback((lines := InputLines(source, LIMIT)).stop)
            return lines, threads.submit(list, lines.read())

        yield start


@pytest.mark.parametrize("ends", [*STREAMS, "file", "terminal"], indirect=True)
def test_next_reader_gets_the_lines_that_were_queued(ends):
    source, writer = ends
    send(writer, b"".join(LINES))
    assert take(source, 3) == LINES[:3]
    assert take(source, 17) == LINES[3:]


@pytest.mark.parametrize("ends", ["packets"], indirect=True)
def test_lines_that_cannot_be_left_are_all_given(ends):
    source, writer = ends
    send(writer, b"".join(LINES[:5]))
    send(writer, b"".join(LINES[5:]))
    assert [take(source, 1), take(source, 1)] == [LINES[:5], LINES[5:]]


@pytest.mark.parametrize("ends", STREAMS, indirect=True)
def test_readers_in_turn_get_every_line_once_however_it_is_written(ends):
    source, writer = ends
    random = Random(1)
    sizes = [random.choice([0, 9, 4095, 4096, 65535, 65536, 200_000]) for _ in range(30)]
    lines = [b"%d" % number + b"x" * size + b"\n" for number, size in enumerate(sizes)]

    def write(data):
        while data:
            size = random.choice([1, 100, 5000, 100_000])
            send(writer, data[:size])
            data = data[size:]

    with ThreadPoolExecutor() as threads:
        threads.submit(write, memoryview(b"".join(lines)))
        found = [line for _ in range(10) for line in take(source, 3)]
    assert found == lines


@pytest.mark.parametrize("ends", ["pipe", "fifo", "terminal"], indirect=True)
def test_half_written_line_is_left_whole(ends, reading):
    source, writer = ends
    send(writer, b"half")
    lines, found = reading(source)
    time.sleep(0.05)
    lines.stop()
    assert found.result(60) == []
    send(writer, b" and half\n")
    assert take(source, 1) == [b"half and half\n"]


@pytest.mark.parametrize("ends", ["small pipe", "socket"], indirect=True)
@pytest.mark.parametrize("rest_comes", [True, False])
def test_line_that_was_begun_is_awaited_for_a_while(ends, reading, monkeypatch, rest_comes):
    source, writer = ends
    monkeypatch.setattr(input_lines, "REST_SECONDS", 60 if rest_comes else 0)
    lines, found = reading(source)
    send(writer, b"x" * 5000)
    wait_until(lambda: not waiting(source))
    lines.stop()
    if rest_comes:
        send(writer, b"y\nnext\n")
        assert found.result(60) == [b"x" * 5000 + b"y\n"]
        assert take(source, 1) == [b"next\n"]
    else:
        assert isinstance(found.exception(60), LineCutOff)


@pytest.mark.parametrize("ends", [*STREAMS, "file"], indirect=True)
def test_declined_line_stays_and_one_that_breaks_its_reader_does_not(ends):
    source, writer = ends
    send(writer, b"".join(LINES))
    lines = InputLines(source, LIMIT)
    for _ in lines.read():
        lines.decline()
    with suppress(ZeroDivisionError):
        for line in InputLines(source, LIMIT).read():
            assert line == LINES[0]
            raise ZeroDivisionError
    assert take(source, 1) == LINES[1:2]


@pytest.mark.parametrize("ends", ["pipe", "socket", "file"], indirect=True)
def test_long_line_is_cut_short_and_the_last_needs_no_newline(ends):
    source, writer = ends
    send(writer, b"123456789\n123\nend")
    writer.close()
    assert list(InputLines(source, 4).read()) == [b"12345", b"123\n", b"end"]
