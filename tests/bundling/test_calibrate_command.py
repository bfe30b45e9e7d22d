"""A made-up laboratory that scores twice as many events as hypnea does."""

import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scored_nights import accept_all

import hypnea
from hypnea import Corrections
from hypnea.bundling.ahi_samples import score_with_fewer_signals
from hypnea.cli import main
from hypnea.cohorts.folder import find_cohort
from hypnea.evaluation import evaluate
from hypnea.io import write_edf
from hypnea.runtime import Bundle, open_bundles, write_bundle
from hypnea.simulation import simulate

BARE = Path(__file__).parents[1] / "cli" / "bare_install.py"


@pytest.fixture(scope="module")
def nights():
    """Each recording, our result, and the laboratory's AHI."""
    rng, made = np.random.default_rng(0), []
    with hypnea.Analyzer(threads=1) as analyzer:
        for seed in range(30):
            night = simulate(
                seed, age_years=6, ahi=2 ** rng.uniform(0, 4.5), hours=2, roles=["spo2"]
            )
            result = analyzer.analyze(night.recording, age_years=6, explain=False)
            made.append(
                (night.recording, result, (2 * result.ahi + 2) * rng.uniform(0.95, 1.05) - 1.9)
            )
    return made


def write_cohort(folder, nights, row=lambda index, ahi: f"s{index},{ahi}"):
    folder.mkdir(exist_ok=True)
    rows = ["night,age,subject,ahi"]
    for index, (recording, _, ahi) in enumerate(nights):
        write_edf(folder / f"n{index}.edf", recording)
        rows.append(f"n{index},6,{row(index, ahi)}")
    (folder / "cohort.csv").write_text("\n".join(rows))
    return folder


def calibrate(data, output):
    return main(["calibrate", "--data", str(data), "--output", str(output)])


def read_fit(models):
    return Bundle.open(models / "spo2_ahi").manifest.calibration["ahi"]["spo2_ahi"][
        "child without pulse"
    ]


def test_twenty_nights_remove_the_bias_and_narrow_the_interval_with_no_extra_installed(
    nights, tmp_path
):
    cohort, models = write_cohort(tmp_path / "lab", nights[:20]), tmp_path / "models"
    command = [sys.executable, BARE, "calibrate", "--data", cohort, "--output", models]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    before, after = (
        [float(x) for x in re.search(rf"{when} +(\S+) +(\S+) +(\d+)% +(\S+)", run.stdout).groups()]
        for when in ("before", "after")
    )
    assert before[0] < 0.7 and after[0] == pytest.approx(1, abs=0.05)
    assert after[1] < before[1] / 4 and after[2] >= 85 and after[3] < before[3] / 4
    with hypnea.Analyzer(models=models, threads=1) as analyzer:
        for recording, plain, ahi in nights[20:]:
            result = analyzer.analyze(recording, age_years=6, explain=False)
            assert result.ahi + 2 == pytest.approx(ahi + 2, rel=0.12)
            assert np.ptp(result.ahi_interval) < np.ptp(plain.ahi_interval)
            assert "calibrated on 20 real nights" in result.evidence
            assert result.provenance.models == plain.provenance.models
    evaluation = evaluate(find_cohort(cohort)[:3], models=models)
    assert any("calibrated the models" in warning for warning in evaluation.warnings)


@pytest.mark.parametrize(
    ("count", "row", "said"),
    [
        (19, lambda index, ahi: f"s{index},{ahi}", "too small: it has 19 such nights"),
        (20, lambda index, ahi: f"s{index % 9},{ahi}", "20 such nights of 9 subjects"),
        (20, lambda index, ahi: f"s{index},{4 + index / 10}", "too alike"),
        (20, lambda index, ahi: f"s{index},{10 + 3 * index}", "all are in one band"),
    ],
)
def test_a_cohort_that_is_too_small_or_too_alike_writes_nothing(
    nights, tmp_path, capsys, count, row, said
):
    assert calibrate(write_cohort(tmp_path / "lab", nights[:count], row), tmp_path / "models") == 1
    printed = capsys.readouterr()
    assert said in printed.err and "before" in printed.out
    assert not any((tmp_path / "models").iterdir())


def review(result):
    """Remove every second event."""
    return result.revise(
        Corrections(
            remove=[e for e in result.events if e.kind == "respiratory"][::2],
            decisions=accept_all(result),
        )
    )


def test_reviewed_results_alone_calibrate_and_each_night_counts_once(nights, tmp_path, capsys):
    for index, (_, result, _) in enumerate(nights[:22]):
        review(result).save(tmp_path / f"n{index}{'.json' if index % 2 else '.npz'}")
    shutil.copy(tmp_path / "n0.npz", tmp_path / "copy.npz")
    nights[22][1].save(tmp_path / "unreviewed.npz")
    other = review(nights[23][1])
    replace(other, provenance=replace(other.provenance, models={"spo2_ahi": "0"})).save(
        tmp_path / "old.npz"
    )
    Corrections().save(tmp_path / "corrections.json")
    assert calibrate(tmp_path, tmp_path / "models") == 0
    skipped = capsys.readouterr().err.splitlines()
    assert len(skipped) == 3
    for why in ("same night", "nobody has reviewed", "other models"):
        assert any(why in line for line in skipped)
    fit = read_fit(tmp_path / "models")
    assert (fit["nights"], fit["slope"]) == (22, pytest.approx(0.5, abs=0.08))
    with hypnea.Analyzer(models=tmp_path / "models", threads=1) as analyzer:
        result = analyzer.analyze(nights[25][0], age_years=6, explain=False)
    # The reviewers saw only dips, so the events with none may be as many as before.
    low, high = ((end + 2) / (result.ahi + 2) for end in result.ahi_interval)
    assert low > 0.6 and high > np.e
    assert "upper side was not narrowed" in result.evidence


def test_references_that_only_repeat_hypneas_own_ahi_calibrate_nothing(nights, tmp_path, capsys):
    copied = write_cohort(tmp_path / "copied", [(r, own, own.ahi) for r, own, _ in nights[:20]])
    (signed := tmp_path / "signed").mkdir()
    for index, (_, result, _) in enumerate(nights[:20]):
        unchanged = result.revise(Corrections(decisions=accept_all(result)))
        (review(result) if index < 9 else unchanged).save(signed / f"n{index}.json")
    for folder in (copied, signed):
        assert calibrate(folder, tmp_path / "models") == 1
        assert "exactly hypnea's own AHI" in capsys.readouterr().err


@pytest.mark.parametrize(("stated", "is_blind"), [("", True), ("4", False)])
def test_an_exported_review_is_known_for_one_unless_the_laboratory_states_an_ahi(
    nights, tmp_path, stated, is_blind
):
    write_cohort(tmp_path, nights[:1], lambda index, ahi: f"s,{stated}")
    review(nights[0][1]).save(tmp_path / "n0.revised.xml")
    (entry,) = find_cohort(tmp_path)
    with hypnea.Analyzer(threads=1) as analyzer:
        (night,) = score_with_fewer_signals(analyzer, entry, entry.load())
    assert night.is_blind == is_blind


def test_bundles_in_the_output_are_calibrated_in_place_without_their_training_nights(
    nights, tmp_path
):
    cohort, shipped = write_cohort(tmp_path / "lab", nights[:22]), open_bundles()["spo2_ahi"]
    (cohort / "broken.edf").write_bytes(b"0   ")
    manifest = replace(
        shipped.manifest,
        evidence="Our own.",
        training={"fingerprints": [find_cohort(cohort)[1].fingerprint]},
        calibration={"ahi": {"spo2_ahi": {"adult": {"slope": 3.0}}}},
    )
    write_bundle(
        tmp_path / "models" / "ours", manifest, {n: shipped.read(n) for n in manifest.files}
    )
    assert calibrate(cohort, tmp_path / "models") == 0
    own = open_bundles(tmp_path / "models")["spo2_ahi"]
    groups = own.manifest.calibration["ahi"]["spo2_ahi"]
    assert (own.folder.name, own.manifest.evidence) == ("ours", "Our own.")
    assert (groups["adult"], groups["child without pulse"]["nights"]) == ({"slope": 3.0}, 21)


def test_simulated_nights_calibrate_nothing(nights, tmp_path, capsys):
    write_edf(tmp_path / "simulated-1.edf", nights[0][0])
    (tmp_path / "cohort.csv").write_text("night,ahi\nsimulated-1,3")
    assert calibrate(tmp_path, tmp_path / "models") == 1
    assert "It is simulated" in capsys.readouterr().err
