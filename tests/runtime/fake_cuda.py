"""A strict double of `cuda.bindings.runtime`.

Work on a stream waits until that stream, or an event on it, is synchronised. Misuse that a GPU
would answer with a wrong number raises Misuse.
"""

import enum
import functools
import itertools
import threading
from collections import Counter
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np


class Misuse(BaseException):
    """Not an Exception, so that the code under test cannot turn it into a BackendError."""


class Status(enum.IntEnum):
    cudaSuccess = 0
    cudaErrorMemoryAllocation = 2
    cudaErrorInsufficientDriver = 35
    cudaErrorLaunchFailure = 719


class Kind(enum.IntEnum):
    cudaMemcpyHostToDevice = 1
    cudaMemcpyDeviceToHost = 2


@dataclass
class Work:
    kind: str
    action: object
    reads: set = field(default_factory=set)
    writes: set = field(default_factory=set)


@dataclass(frozen=True)
class Handle:
    """Like the real streams and events, it is not an int but converts to one."""

    number: int

    def __int__(self):
        return self.number


def api(gives=0, error=Status.cudaErrorLaunchFailure):
    """Return a tuple with the status first, and fail when the test has asked for it."""

    def wrap(method):
        @functools.wraps(method)
        def call(self, *arguments):
            with self.lock:
                if not self.has_driver:
                    return (Status.cudaErrorInsufficientDriver, *[None] * gives)
                if self.fails(method.__name__):
                    return (error, *[None] * gives)
                return (Status.cudaSuccess, *[method(self, *arguments)][:gives])

        return call

    return wrap


class FakeCuda:
    cudaError_t, cudaMemcpyKind = Status, Kind
    cudaHostAllocDefault = 0
    cudaStreamNonBlocking = cudaEventBlockingSync = 1
    cudaEventDisableTiming = 2

    def __init__(self):
        self.lock, self.thread = threading.RLock(), threading.local()
        self.has_driver, self.gpu_name, self.capability = True, b"Fake Orin", (8, 7)
        self.streams, self.events, self.device, self.pinned = {}, {}, {}, {}
        self.calls, self.misuses, self.overlaps = Counter(), [], set()
        self._failing, self._homes, self._numbers = {}, {}, itertools.count(1)

    def fail(self, call, after=0, times=1):
        """Let `after` more of these calls succeed, then fail `times` of them."""
        first = self.calls[call] + after + 1
        self._failing[call] = range(first, first + times)

    def fails(self, call):
        self.calls[call] += 1
        return self.calls[call] in self._failing.get(call, ())

    def insist(self, condition, misuse):
        if not condition:
            self.misuses.append(misuse)
            raise Misuse(misuse)

    def leaks(self):
        kinds = ("streams", "events", "device", "pinned")
        return {kind: len(getattr(self, kind)) for kind in kinds if getattr(self, kind)}

    def enqueue(self, stream, work):
        self.insist(int(stream) in self.streams, "work on the default or a destroyed stream")
        self.insist(self._homes[int(stream)] == self._current(), "a stream of another GPU")
        for other, queue in self.streams.items():
            for pending in queue if other != int(stream) else ():
                clash = (
                    work.writes & (pending.reads | pending.writes) or work.reads & pending.writes
                )
                self.insist(not clash, "a buffer reused too early, on another stream")
                self.overlaps.add((work.kind, pending.kind))
        self.streams[int(stream)].append(work)

    def is_busy(self, resource):
        queued = itertools.chain(*self.streams.values())
        return any(resource in work.reads | work.writes for work in queued)

    def memory(self, pool, address, size):
        self.insist(address in pool, "an address that is not allocated, or not pinned")
        self.insist(0 < size <= len(pool[address]), "an access past the end of a buffer")
        return pool[address][:size]

    def cudaGetLastError(self):
        return (Status.cudaSuccess,)

    @api(gives=1)
    def cudaGetDeviceCount(self):
        return 2

    @api(gives=1)
    def cudaGetDevice(self):
        return self._current()

    @api()
    def cudaSetDevice(self, index):
        self.thread.gpu = index

    @api(gives=1)
    def cudaGetDeviceProperties(self, index):
        major, minor = self.capability
        return SimpleNamespace(name=self.gpu_name, major=major, minor=minor, multiProcessorCount=8)

    @api(gives=1, error=Status.cudaErrorMemoryAllocation)
    def cudaMalloc(self, size):
        address = next(self._numbers) << 32
        self.device[address] = np.full(size, 0xFF, np.uint8)  # As float32, NaN.
        return address

    @api(gives=1, error=Status.cudaErrorMemoryAllocation)
    def cudaHostAlloc(self, size, flags):
        memory = np.full(size, 0xFF, np.uint8)
        self.pinned[memory.ctypes.data] = memory
        return memory.ctypes.data

    @api()
    def cudaFree(self, address):
        self._free(self.device, address)

    @api()
    def cudaFreeHost(self, address):
        self._free(self.pinned, address)

    @api(gives=1)
    def cudaStreamCreateWithFlags(self, flags):
        self.insist(flags == self.cudaStreamNonBlocking, "a stream that waits for the default one")
        number = next(self._numbers)
        self.streams[number], self._homes[number] = [], self._current()
        return Handle(number)

    @api()
    def cudaStreamDestroy(self, stream):
        self.insist(self.streams.pop(int(stream), None) == [], "a busy stream destroyed")

    def cudaStreamSynchronize(self, stream):
        """A failure here is that of the stream's work, which is over either way."""
        with self.lock:
            self.insist(int(stream) in self.streams, "the default or a destroyed stream")
            self._run(self.streams[int(stream)])
            failed = self.fails("cudaStreamSynchronize")
            return (Status.cudaErrorLaunchFailure if failed else Status.cudaSuccess,)

    @api(gives=1)
    def cudaEventCreateWithFlags(self, flags):
        event = Handle(next(self._numbers))
        self.events[event] = None
        return event

    @api()
    def cudaEventDestroy(self, event):
        self.insist(event in self.events, "an event destroyed twice")
        del self.events[event]

    @api()
    def cudaEventRecord(self, event, stream):
        self.insist(event in self.events, "a destroyed event")
        self.events[event] = (int(stream), Work("event", lambda: None))
        self.enqueue(stream, self.events[event][1])

    @api()
    def cudaEventSynchronize(self, event):
        self.insist(self.events.get(event), "waiting for an event that was never recorded")
        stream, mark = self.events[event]
        queue = self.streams[stream]
        self._run(queue, queue.index(mark) + 1 if mark in queue else 0)

    @api()
    def cudaMemcpyAsync(self, to, source, size, kind, stream):
        self.insist(isinstance(kind, Kind), "a direction that is not a cudaMemcpyKind")
        is_upload = kind == Kind.cudaMemcpyHostToDevice
        target = self.memory(self.device if is_upload else self.pinned, to, size)
        origin = self.memory(self.pinned if is_upload else self.device, source, size)
        promised = origin.copy()
        if not is_upload:
            target[:] = 0xFF  # Whoever reads it too early gets NaN.

        def copy():
            untouched = not is_upload or np.array_equal(origin, promised)
            self.insist(untouched, "a pinned buffer reused too early")
            target[:] = origin

        self.enqueue(stream, Work("upload" if is_upload else "download", copy, {source}, {to}))

    def _current(self):
        return getattr(self.thread, "gpu", 0)

    def _free(self, pool, address):
        self.insist(address in pool, "memory freed twice")
        self.insist(not self.is_busy(address), "memory freed while in use")
        pool.pop(address)[:] = 0xFF

    def _run(self, queue, count=None):
        for _ in range(len(queue) if count is None else count):
            queue.pop(0).action()
