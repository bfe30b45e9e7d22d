"""A made-up laboratory that scores twice as many events as hypnea does."""

import json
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
from hypnea import Corrections, ScoringRules
from hypnea.bundling.ahi_samples import score_with_fewer_signals
from hypnea.cli import main
from hypnea.cohorts.folder import find_cohort
from hypnea.evaluation import evaluate
from hypnea.io import write_edf
from hypnea.runtime import Bundle, open_bundles, write_bundle
from hypnea.simulation import simulate

BARE = Path(__file__).parents[1] / "cli" / "bare_install.py"
RELEASED = Path(__file__).parents[1] / "released"
POLYGRAPH = ("spo2", "pulse", "airflow", "thorax", "abdomen")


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


def score(recording, models, **options):
    with hypnea.Analyzer(models=models, threads=1) as analyzer:
        return analyzer.analyze(recording, age_years=6, explain=False, **options)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_cohort_closer_to_hypnea_than_two_scorers_is_refused(nights, tmp_path, capsys, noise):
    rng = np.random.default_rng(1)
    near = [
        (recording, own, max(0, round((own.ahi + 2) * rng.lognormal(0, noise) - 2, 1)))
        for recording, own, _ in nights[:20]
    ]
    assert calibrate(write_cohort(tmp_path / "lab", near), tmp_path / "models") == 1
    assert "Two scorers would differ more" in capsys.readouterr().err


def test_no_interval_is_narrower_than_two_scorers_differ(nights, tmp_path):
    doubled = [(recording, own, 2 * own.ahi) for recording, own, _ in nights[:20]]
    assert calibrate(write_cohort(tmp_path / "lab", doubled), tmp_path / "models") == 0
    low, high = score(nights[25][0], tmp_path / "models").ahi_interval
    kuna = 12.3 * np.sqrt(2 * (1 - 0.984)) / np.hypot(7.4 + 2, 12.3)
    assert np.log((high + 2) / (low + 2)) > 2 * 1.64 * kuna


def test_a_column_is_used_or_named(nights, tmp_path, capsys, caplog):
    cohort = write_cohort(tmp_path / "lab", nights[:20], lambda i, ahi: f"s{i % 3},{ahi},x,y")
    table = cohort / "cohort.csv"
    table.write_text(table.read_text().replace("subject,ahi", "child,ahi,kid,ward"))
    assert calibrate(cohort, tmp_path / "models") == 1
    said = capsys.readouterr().err + caplog.text
    assert "of 3 subjects" in said and "not used: 'kid', 'ward'" in said


def test_a_table_of_oahi_calibrates_the_obstructive_index_alone(nights, tmp_path):
    cohort = write_cohort(tmp_path / "lab", nights[:20])
    table = cohort / "cohort.csv"
    table.write_text(table.read_text().replace(",ahi", ",oahi"))
    assert calibrate(cohort, tmp_path / "models") == 0
    recording, plain, oahi = nights[25]
    result = score(recording, tmp_path / "models")
    assert result.obstructive.ahi + 2 == pytest.approx(oahi + 2, rel=0.12)
    assert result.obstructive.is_calibrated and not result.estimates["spo2_ahi"].is_calibrated
    assert result.ahi == max(plain.ahi, result.obstructive.ahi)
    assert "Only the obstructive AHI is calibrated" in str(result)


def test_a_rehearsal_says_so_in_every_result(nights, tmp_path):
    cohort, models = write_cohort(tmp_path / "lab", nights[:20]), tmp_path / "models"
    assert main(["calibrate", "--data", str(cohort), "--output", str(models), "--rehearse"]) == 0
    result = score(nights[25][0], models)
    result.save(tmp_path / "night.json")
    result.save(tmp_path / "night.html")
    assert not result.estimates["spo2_ahi"].is_calibrated
    for text in (
        str(result),
        hypnea.Result.load(tmp_path / "night.json").summary(details=True),
        (tmp_path / "night.html").read_text(),
    ):
        assert "rehearsal" in text and "calibrated on real" not in text
        assert "20 real nights" not in text


@pytest.fixture(scope="module")
def polygraphs(tmp_path_factory):
    """A laboratory whose AHI follows the oximeter's network, and a night that it has not seen."""
    rng, made = np.random.default_rng(0), []
    with hypnea.Analyzer(threads=1) as analyzer:
        for seed in range(21):
            night = simulate(
                seed, age_years=6, ahi=2 ** rng.uniform(0, 4.5), hours=2, roles=POLYGRAPH
            )
            result = analyzer.analyze(night.recording, age_years=6, explain=False)
            made.append((night.recording, result, 2 * result.estimates["spo2_ahi"].ahi + 1))
    return write_cohort(tmp_path_factory.mktemp("lab"), made[:20]), made[20][0]


def test_a_calibration_is_claimed_only_for_what_it_was_made_with(polygraphs, tmp_path, capsys):
    (cohort, recording), rules = polygraphs, ScoringRules(hypopnea_fall=0.5)
    options = ["--data", str(cohort), "--output", str(tmp_path), "--rule", "hypopnea_fall=0.5"]
    assert main(["calibrate", *options]) == 0
    result = score(recording, tmp_path, rules=rules)
    assert "calibrated on 20" in result.evidence and result.headline == "spo2_ahi"
    assert "network checked" not in result.estimates["rules"].evidence
    # The table names the headline that users get.
    rows = re.findall(r"(?m)^child +(\w+) .* (\d+)\n +after .* (\d+)$", capsys.readouterr().out)
    assert {("rules", "20", "0"), ("spo2_ahi", "0", "20")} <= set(rows)

    def assert_not_applied(result, difference):
        (warning,) = (one for one in result.warnings if one.code == "calibration_not_applied")
        assert list(warning.values["differences"]) == [difference]
        assert not any(estimate.is_calibrated for estimate in result.estimates.values())
        assert result.headline == "rules" and "calibrated on 20" not in result.evidence

    assert_not_applied(score(recording, tmp_path), "rules")
    fewer = {role: signal for role, signal in recording.signals.items() if role != "thorax"}
    assert_not_applied(score(replace(recording, signals=fewer), tmp_path, rules=rules), "signals")
    shutil.rmtree(tmp_path / "staging")
    shutil.copytree(RELEASED / "bundles-2" / "staging", tmp_path / "staging")
    assert_not_applied(score(recording, tmp_path, rules=rules), "staging")


def test_a_polygraphs_obstructive_index_is_calibrated_and_not_scaled(polygraphs, tmp_path):
    cohort, recording = polygraphs
    table = shutil.copytree(cohort, tmp_path / "lab") / "cohort.csv"
    table.write_text(table.read_text().replace(",ahi", ",oahi"))
    assert calibrate(table.parent, tmp_path / "models") == 0
    plain, result = score(recording, None), score(recording, tmp_path / "models")
    assert (result.ahi, result.ahi_interval) == (plain.ahi, plain.ahi_interval)
    assert result.obstructive.ahi == plain.obstructive.ahi and result.obstructive.is_calibrated
    assert result.obstructive.chances["moderate"] > plain.obstructive.chances["moderate"]


def test_the_command_to_score_with_repeats_the_rules(polygraphs, tmp_path, capsys):
    rules = ["--rule", "hypopnea_fall=0.5", "--adult-rules"]
    assert main(["calibrate", "--data", str(polygraphs[0]), "--output", str(tmp_path), *rules]) == 0
    assert capsys.readouterr().out.split()[-3:] == rules


def test_evaluate_scores_by_the_rules_that_it_is_given(polygraphs, capsys):
    def run(*options):
        arguments = ["--data", str(polygraphs[0]), "--split", "test", "--json", *options]
        assert main(["evaluate", *arguments]) == 0
        return json.loads(capsys.readouterr().out)

    plain, strict = run(), run("--rule", "desaturation=8")
    assert strict["options"]["rules"]["desaturation"] == 8
    assert strict["nights"] != plain["nights"]


@pytest.mark.parametrize("rule", ["depth=3", "desaturation", "desaturation=nan", "apnea_fall=2"])
def test_a_rule_that_cannot_be_is_refused(rule):
    with pytest.raises(SystemExit) as stop:
        main(["calibrate", "--data", "lab", "--output", "models", "--rule", rule])
    assert stop.value.code == 2
