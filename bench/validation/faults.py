"""What devices do to signals. Each fault takes samples, their rate and a strength."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import butter, lfilter

from hypnea.arrays import Floats
from hypnea.recording import BELT_ROLES, BREATHING_ROLES, FLOW_ROLES

OXIMETER, ECG = ("spo2", "pulse"), ("ecg",)
WAVES = (*BREATHING_ROLES, *ECG)
Rng = np.random.Generator
Change = Callable[[Floats, float, float, Rng], Floats]


@dataclass(frozen=True)
class Fault:
    """`name` has a place for the strength. A harmful one destroys something that is scored."""

    name: str
    roles: Sequence[str]
    change: Change
    strengths: Sequence[float]
    is_harmful: bool = False
    beside: Sequence[str] = ()  # It is a fault only where one of these is recorded too.


def _times(x: Floats, hz: float) -> Floats:
    return np.arange(len(x)) / hz


def _size(x: Floats) -> float:
    """The swing of the usual breath or beat, which a few wild minutes do not set."""
    return float(np.subtract(*np.nanpercentile(x[::7], (95, 5)))) / 2


def _packets(x: Floats, hz: float, share: float, packet_s: float, rng: Rng) -> np.ndarray:
    size = max(1, round(packet_s * hz))
    return (rng.random(len(x) // size + 1) < share).repeat(size)[: len(x)]


def lose(packet_s: float, fill: float = np.nan) -> Change:
    return lambda x, hz, share, rng: np.where(_packets(x, hz, share, packet_s, rng), fill, x)


def repeat_last(x: Floats, hz: float, share: float, rng: Rng) -> Floats:
    lost = _packets(x, hz, share, 0.2, rng)
    return x[np.maximum.accumulate(np.where(lost, 0, np.arange(len(x))))]


def tick(x: Floats, hz: float, every_s: float, rng: Rng) -> Floats:
    return np.where(np.arange(len(x)) % round(every_s * hz) == 1, np.nan, x)


def gain(start_s: float, stop_s: float) -> Change:
    def change(x: Floats, hz: float, factor: float, rng: Rng) -> Floats:
        during, centre = (_times(x, hz) >= start_s) & (_times(x, hz) < stop_s), np.nanmedian(x)
        return np.where(during, centre + factor * (x - centre), x)

    return change


def quantise(x: Floats, hz: float, counts: float, rng: Rng) -> Floats:
    return np.round(x * counts / (2 * _size(x)))


def clip(x: Floats, hz: float, share: float, rng: Rng) -> Floats:
    return np.clip(x, *np.nanquantile(x[::7], (share / 2, 1 - share / 2)))


def hiss(x: Floats, hz: float, share: float, rng: Rng) -> Floats:
    return x + share * _size(x) * rng.standard_normal(len(x))


def tone(tone_hz: float) -> Change:
    return lambda x, hz, share, _: (
        x + share * _size(x) * np.sin(2 * np.pi * tone_hz * _times(x, hz))
    )


def glitch(x: Floats, hz: float, an_hour: float, rng: Rng) -> Floats:
    return x + 20 * _size(x) * (rng.random(len(x)) < an_hour / 3600 / hz)


def hold(x: Floats, hz: float, step_s: float, rng: Rng) -> Floats:
    return x[:: round(step_s * hz)].repeat(round(step_s * hz))[: len(x)]


def average(x: Floats, hz: float, seconds: float, rng: Rng) -> Floats:
    width = round(seconds * hz)
    return np.convolve(x, np.ones(width) / width)[: len(x)].round() + 0 * x


def freeze(x: Floats, hz: float, hours: float, rng: Rng) -> Floats:
    during = (_times(x, hz) >= 7200) & (_times(x, hz) < 7200 + 3600 * hours)
    return np.where(during, np.nanmedian(x), x)


def rumble(size: float) -> Change:
    def change(x: Floats, hz: float, cutoff_hz: float, rng: Rng) -> Floats:
        noise = lfilter(*butter(2, 2 * cutoff_hz / hz), rng.standard_normal(len(x)))
        noise = np.nanmedian(x) + size * _size(x) * noise / noise.std()
        return np.where(_times(x, hz) < 1800, x, noise)

    return change


def retime(read_at: Callable[[Floats, float], Floats]) -> Change:
    def change(x: Floats, hz: float, strength: float, rng: Rng) -> Floats:
        places = np.rint(hz * read_at(_times(x, hz), strength)).astype(int)
        return np.where((places >= 0) & (places < len(x)), x.take(places, mode="clip"), np.nan)

    return change


FAULTS = (
    Fault("{:.1%} of 200 ms packets are lost", WAVES, lose(0.2), (0.005, 0.02, 0.05)),
    Fault("{:.0%} of 1 s packets are lost", WAVES, lose(1), (0.01, 0.05)),
    Fault("A sample is lost every {:g} s", WAVES, tick, (10, 1)),
    Fault("{:.0%} of 200 ms packets repeat the last sample", WAVES, repeat_last, (0.02,)),
    Fault("{:.0%} of readings are lost, two at a time", OXIMETER, lose(2), (0.03, 0.1)),
    Fault("{:.0%} of readings are the code for probe off", OXIMETER, lose(1, 0), (0.03,)),
    Fault("One reading every {:g} s", OXIMETER, hold, (2,)),
    Fault("The belts swing {:g} times wider for 10 min", BELT_ROLES, gain(0, 600), (10,)),
    Fault("The gain changes {:g} times after 4 h", WAVES, gain(14400, np.inf), (0.3, 3, -1)),
    Fault("A breath or a beat spans {:g} counts", WAVES, quantise, (50, 20)),
    Fault("{:.0%} of samples are clipped", BREATHING_ROLES, clip, (0.02, 0.1), is_harmful=True),
    Fault("Hiss of {:.0%} of the swing", WAVES, hiss, (0.03, 0.1)),
    Fault("Mains hum of {:.0%} of the swing", WAVES, tone(60), (1,)),
    Fault("A 3 min wander of {:g} times the swing", WAVES, tone(1 / 180), (2,)),
    Fault("{:g} glitches of one sample an hour", WAVES, glitch, (10, 60)),
    Fault("{:.0%} of 10 s packets are lost", WAVES, lose(10), (0.02, 0.1), is_harmful=True),
    Fault(
        "{:.0%} of readings are lost, 30 s at a time",
        OXIMETER,
        lose(30),
        (0.02, 0.1),
        is_harmful=True,
    ),
    Fault(
        "Flow is faint noise under {:g} Hz", FLOW_ROLES, rumble(0.01), (5, 1, 0.3), is_harmful=True
    ),
    Fault("Flow is loud noise under {:g} Hz", FLOW_ROLES, rumble(1), (1, 0.3), is_harmful=True),
    Fault(
        "The belts are faint noise under {:g} Hz", BELT_ROLES, rumble(0.03), (0.5,), is_harmful=True
    ),
    Fault("One reading every {:g} s", OXIMETER, hold, (4, 12), is_harmful=True),
    Fault("Readings are averaged over {:g} s", OXIMETER, average, (8, 16), is_harmful=True),
    Fault("The oximeter freezes for {:g} h", OXIMETER, freeze, (2,), is_harmful=True),
    Fault(
        "The oximeter is {:+g} s out",
        OXIMETER,
        retime(lambda t, s: t - s),
        (45, 120, -300),
        is_harmful=True,
        beside=FLOW_ROLES,
    ),
    Fault(
        "The oximeter's clock is {:+.1%} out",
        OXIMETER,
        retime(lambda t, s: t * (1 - s)),
        (-0.005, 0.002),
        is_harmful=True,
        beside=FLOW_ROLES,
    ),
    Fault(
        "The oximeter's clock jumps {:g} s",
        OXIMETER,
        retime(lambda t, s: t - s * (t > 14400)),
        (120,),
        is_harmful=True,
        beside=FLOW_ROLES,
    ),
)
