"""How soon and how well a stream finds things, and what that costs.

    python -m bench.streaming simulated sensors
    python -m bench.streaming real --data PUBLIC

Live events are compared with those of `finish()`, not with a scorer's: this measures what is lost
by not waiting for the morning. No night of the test split is read.
"""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import hypnea
from bench.harness import Table
from hypnea.evaluation.metrics import detection, match_events
from hypnea.recording import BREATHING_ROLES, ROLES, Recording
from hypnea.result_parts import RESPIRATORY_KINDS
from hypnea.shipped.public import PublicData
from hypnea.simulation import simulate

REAL_OXIMETERS = ("ucddb", "tao", "hugcdn-D", "hugcdn-ND", "hugcdn-C")
FAMILIES = {"respiratory": RESPIRATORY_KINDS, "desaturation": ("desaturation",)}
OXIMETER = ("spo2", "pulse")
NO_FAULTS = {"faults_per_h": 0}
FAULT_AT_S, FAULT_FOR_S = 420, 240


@dataclass
class Replay:
    """`cpu_s` is by hour of the recording. `alarms` counts the times that a role became lost."""

    result: hypnea.Result | None = None
    events: list[hypnea.Event] = field(default_factory=list)
    delays_s: list[float] = field(default_factory=list)
    cpu_s: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    slowest_push_s: float = 0.0
    ahi: float | None = None
    alarms: int = 0
    false_alarms: int = 0


def cut(recording: Recording, piece_s: int) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
    """Yield the time at which each piece ends, and its samples by role."""
    for start_s in range(0, int(recording.duration), piece_s):
        stop_s = start_s + piece_s
        pieces = {
            role: signal.values[round(start_s * signal.rate) : round(stop_s * signal.rate)]
            for role, signal in recording.signals.items()
        }
        yield stop_s, pieces


def rates_of(recording: Recording) -> dict[str, float]:
    return {role: signal.rate for role, signal in recording.signals.items()}


def replay(analyzer: hypnea.Analyzer, recording: Recording, age: float, piece_s: int) -> Replay:
    stream = analyzer.stream(rates_of(recording), age_years=age, explain=False)
    run = Replay()
    lost = ()
    alarms = []
    for now_s, pieces in cut(recording, piece_s):
        start = time.process_time()
        update = stream.push(**pieces)
        spent_s = time.process_time() - start
        run.cpu_s[(now_s - 1) // 3600] += spent_s
        run.slowest_push_s = max(run.slowest_push_s, spent_s)
        run.events += update.events
        run.delays_s += [now_s - e.end for e in update.events if e.kind != "artefact"]
        alarms += [(role, now_s) for role in update.lost if role not in lost]
        lost = update.lost
        run.ahi = update.ahi
    run.result = stream.finish()
    run.alarms = len(alarms)
    for role, now_s in alarms:
        if signal := run.result.signals.get(role):
            before = signal.values[round((now_s - 15) * signal.rate) : round(now_s * signal.rate)]
            if np.isfinite(before).all():
                run.false_alarms += 1
    return run


def describe(groups: Mapping[str, Sequence[Replay]], title: str) -> Table:
    table = Table(
        title,
        (
            *("Nights", "Hours", "Respiratory F1 (final events)", "Desaturation F1 (final events)"),
            *("Delay: median, 95th centile", "Last live AHI and final AHI"),
            "Losses reported (of usable signal)",
        ),
    )
    for name, runs in groups.items():
        delays_s = [delay for run in runs for delay in run.delays_s] or [np.nan]
        table.add(
            name,
            f"{sum(run.result.duration for run in runs) / 3600:.0f}",
            *(_pool_f1(runs, kinds) for kinds in FAMILIES.values()),
            "{:.0f} s, {:.0f} s".format(*np.percentile(delays_s, [50, 95])),
            "; ".join(f"{_show(run.ahi)} and {_show(run.result.ahi)}" for run in runs),
            f"{sum(run.alarms for run in runs)} ({sum(run.false_alarms for run in runs)})",
        )
    return table


def _show(ahi: float | None) -> str:
    return "none" if ahi is None else f"{ahi:.1f}"


def _pool_f1(runs: Sequence[Replay], kinds: Sequence[str]) -> str:
    matched = final_count = live_count = 0
    for run in runs:
        final = [event for event in run.result.events if event.kind in kinds]
        live = [event for event in run.events if event.kind in kinds]
        matched += len(match_events(final, live))
        final_count += len(final)
        live_count += len(live)
    return f"{detection(matched, final_count, live_count)['f1']:.3f} ({final_count})"


def _first_hours(recording: Recording, hours: float) -> Recording:
    signals = recording.signals.items()
    return Recording.from_arrays(
        **{role: (s.values[: round(hours * 3600 * s.rate)], s.rate) for role, s in signals}
    )


def measure_real(analyzer: hypnea.Analyzer, args: argparse.Namespace) -> Iterator[Table]:
    """Every polygraph, and the first oximeter night of each source and class."""
    nights = [night for night in PublicData(args.data).nights() if night.split != "test"]
    groups = {
        "Polygraphs": [n for n in nights if n.source == "apneaecg" and "airflow" in n.arrays()],
        "Oximeters": [next(n for n in nights if n.name.startswith(s)) for s in REAL_OXIMETERS],
    }
    runs = {
        f"{kind} ({len(chosen)})": [
            replay(analyzer, _first_hours(n.load().recording, args.hours), n.age_years, 5)
            for n in chosen
        ]
        for kind, chosen in groups.items()
    }
    yield describe(runs, "Real adults")


def measure_simulated(analyzer: hypnea.Analyzer, args: argparse.Namespace) -> Iterator[Table]:
    runs = {}
    cost = Table(
        "Cost of a push every second",
        ("Night", "Share of one core", "First hour", "Last whole hour", "Slowest push"),
    )
    for name, roles in (("Every signal", ROLES), ("Oximeter", OXIMETER)):
        traits = {"breathing_hz": 32, "ecg_hz": 256}
        night = simulate(1, age_years=6, ahi=12, hours=args.hours, roles=roles, traits=traits)
        run = replay(analyzer, night.recording, 6, 1)
        runs[name] = [run]
        last_hour = max(int(args.hours) - 1, 0)
        shares = sum(run.cpu_s.values()) / args.hours, run.cpu_s[0], run.cpu_s[last_hour]
        cost.add(name, *(f"{s / 3600:.2%}" for s in shares), f"{run.slowest_push_s * 1e3:.0f} ms")
    yield from (describe(runs, "Simulated children"), cost)


Fault = Callable[[np.ndarray, np.random.Generator], np.ndarray]
# Each takes the samples that the sensor would have given.
FAULTS: dict[str, tuple[Sequence[str], Fault]] = {
    "No samples arrive": (ROLES, lambda x, rng: x[:0]),
    "NaN": (ROLES, lambda x, rng: x * np.nan),
    "Zeros": (ROLES, lambda x, rng: x * 0),
    "Held at a rail": ((*BREATHING_ROLES, "ecg"), lambda x, rng: x * 0 + 10 * np.ptp(x)),
    "Faint noise": ((*BREATHING_ROLES, "ecg"), lambda x, rng: rng.normal(0, x.std() / 30, len(x))),
    "Loud noise": ((*BREATHING_ROLES, "ecg"), lambda x, rng: rng.normal(0, x.std(), len(x))),
    "A twentieth of the signal": (BREATHING_ROLES, lambda x, rng: x / 20),
    "The last reading, held": (OXIMETER, lambda x, rng: x * 0 + x[0]),
}


def measure_sensors(analyzer: hypnea.Analyzer, args: argparse.Namespace) -> Iterator[Table]:
    """Each role fails in each way, beside an oximeter and a belt that go on working."""
    table = Table(
        "Time until a lost sensor is reported, in simulated children",
        ("Fault", "Trials", "Reported", "Median", "Longest"),
    )
    for seed, (name, (roles, fault)) in enumerate(FAULTS.items()):
        night = simulate(seed, age_years=6, ahi=10, hours=0.2, roles=ROLES, traits=NO_FAULTS)
        rng = np.random.default_rng(seed)
        delays_s = []
        for role in roles:
            onset_s = FAULT_AT_S + int(rng.integers(30))
            signals = {}
            # An oximeter that freezes holds both of its readings.
            failing = roles if name == "The last reading, held" else [role]
            for kept in {"spo2", "pulse", "thorax", role}:
                signal = night.recording.signals[kept]
                before, after = np.split(signal.values, [round(onset_s * signal.rate)])
                if kept in failing:
                    after = fault(after, rng)
                signals[kept] = (np.concatenate([before, after]), signal.rate)
            delays_s.append(_time_report(analyzer, Recording.from_arrays(**signals), role, onset_s))
        seen = [delay for delay in delays_s if delay is not None] or [np.nan]
        reported = sum(delay is not None for delay in delays_s)
        table.add(name, len(roles), reported, f"{np.median(seen):.0f} s", f"{max(seen):.0f} s")
    yield table


def _time_report(
    analyzer: hypnea.Analyzer, recording: Recording, role: str, onset_s: int
) -> int | None:
    stream = analyzer.stream(rates_of(recording), age_years=6)
    for now_s, pieces in cut(_first_hours(recording, (onset_s + FAULT_FOR_S) / 3600), 1):
        if role in stream.push(**pieces).lost and now_s > onset_s:
            return now_s - onset_s
    return None


SECTIONS = {"real": measure_real, "simulated": measure_simulated, "sensors": measure_sensors}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.streaming", description=__doc__)
    parser.add_argument("sections", nargs="+", choices=list(SECTIONS))
    parser.add_argument("--data", type=Path, help="the public nights, for `real`")
    parser.add_argument("--hours", type=float, default=8, help="of each night (default: 8)")
    args = parser.parse_args()
    if "real" in args.sections and args.data is None:
        parser.error("`real` needs --data")
    with hypnea.Analyzer("cpu", threads=1) as analyzer:
        for section in args.sections:
            for table in SECTIONS[section](analyzer, args):
                print(f"{table}\n", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
