from dataclasses import replace

import numpy as np
import pytest
from found import SECONDS, count, find, spread, staged, summarise_found

import hypnea
from hypnea import Corrections, InputError, Recording, Result
from hypnea.cleaning import clean
from hypnea.detection.findings import Edits
from hypnea.recording import Signal
from hypnea.report.tables import summary_row
from hypnea.simulation import simulate

HALVES = {"supine": ((0.0, 7200.0),), "left": ((7200.0, 21600.0),), "code 4": ((21600.0, 28800.0),)}
EVENTS = spread(20, stop_h=2) + spread(2, start_h=2)
HOURS = np.arange(SECONDS) / 3600
# It rises at sleep onset, and in each spell of REM.
BREATHING_CO2 = 40 + 4 * (HOURS > 0.3) + 2 * (HOURS % 1.5 > 1.2)


def test_each_position_has_its_hours_and_its_ahi():
    result = summarise_found(find(EVENTS, positions=HALVES))
    assert [(one.name, one.hours, one.ahi) for one in result.positions] == [
        ("supine", 2, pytest.approx(20)),
        ("left", 4, pytest.approx(2)),
        ("code 4", 2, pytest.approx(2)),
    ]
    assert (result.breathing.supine_ahi, result.breathing.non_supine_ahi) == pytest.approx((20, 2))


def test_wake_and_an_unknown_position_are_in_neither_index():
    positions = {"supine": HALVES["supine"], "left": HALVES["left"], "unknown": HALVES["code 4"]}
    events, edits = spread(20, stop_h=2) + spread(9, start_h=6), Edits(awake=((0.0, 3600.0),))
    result = summarise_found(find(events, positions=positions, edits=edits))
    assert result.positions[0].hours == 1
    assert (result.breathing.supine_ahi, result.breathing.non_supine_ahi) == pytest.approx((20, 0))


def test_a_few_minutes_in_a_position_give_no_ahi():
    positions = {"supine": ((0.0, 590.0),), "left": ((590.0, SECONDS),)}
    assert summarise_found(find(EVENTS, positions=positions)).breathing.supine_ahi is None


def test_an_oximeters_count_is_shared_out_as_its_list_is():
    events = tuple(replace(event, kind="respiratory") for event in EVENTS)
    result = summarise_found(find(spo2_ahi=count(13), events=events, positions=HALVES))
    assert (result.breathing.supine_ahi, result.breathing.non_supine_ahi) == pytest.approx((40, 4))


@pytest.fixture(scope="module")
def oximeter():
    return simulate(3, age_years=6, ahi=6, hours=2).recording


def analyze_with(recording, role, values, rate_hz=1.0, **options):
    signals = {**recording.signals, role: Signal(np.float32(values), rate_hz)}
    return hypnea.analyze(Recording(signals), age_years=6, explain=False, **options)


def test_codes_are_shown_and_never_guessed(oximeter):
    codes = np.repeat([3, 1], 3600)
    result = analyze_with(oximeter, "position", codes)
    assert [one.name for one in result.positions] == ["code 1", "code 3"]
    assert result.breathing.supine_ahi is result.breathing.non_supine_ahi is None
    assert any("1, 3" in warning and "positions={" in warning for warning in result.warnings)
    named = analyze_with(oximeter, "position", codes, positions={3: "Rückenlage"})
    assert named.breathing.supine_ahi == result.positions[1].ahi
    assert any("counted as not supine: 1" in warning for warning in named.warnings)


@pytest.mark.parametrize(
    "given", [[3], {3: "sideways on"}, {"3": "supine"}, {np.nan: "left"}, {3: 1}]
)
def test_bad_names_are_refused(oximeter, given):
    with pytest.raises(InputError, match="positions cannot"):
        hypnea.analyze(oximeter, positions=given)


def test_names_for_a_sensor_that_is_not_there_are_not_ignored_in_silence(oximeter):
    result = hypnea.analyze(oximeter, positions={3: "supine"}, explain=False)
    assert any("no position signal" in warning for warning in result.warnings)


@pytest.mark.parametrize("role", ["position", "co2", "snore", "pleth"])
def test_a_dead_side_signal_costs_the_ahi_nothing(oximeter, role):
    plain, result = (
        hypnea.analyze(oximeter, age_years=6, explain=False),
        analyze_with(oximeter, role, np.full(7200 * 25, np.nan), 25),
    )
    assert result.estimates == plain.estimates
    if role == "co2":
        assert result.not_excluded == ("hypoventilation",)
    else:
        assert result.review == plain.review
    assert result.quality[role] == 0


def clean_codes(values, rate_hz=1.0, names=()):
    night = clean(Recording({"position": Signal(np.float32(values), rate_hz, names=names)}))
    return night.others.get("position"), night.warnings


def test_storage_noise_and_the_codes_passed_while_turning_are_no_positions():
    codes = np.repeat([0, 2, 255, 3, 4], [600, 600, 600, 4, 600])
    position, _ = clean_codes((codes + 0.003).repeat(10), 10)
    assert np.unique(position.values).tolist() == [0, 2, 4, 255]


def test_an_analogue_sensors_levels_are_its_codes():
    volts = np.repeat([0.25, 1.25, 0.75], 600) + np.random.default_rng(0).normal(0, 0.008, 1800)
    position, _ = clean_codes(volts, names=((1.25, "supine"),))
    assert np.unique(position.values) == pytest.approx([0.25, 0.75, 1.25], abs=0.01)
    assert np.sum(position.values == position.names[0][0]) == 600


@pytest.mark.parametrize("angles", [np.linspace(-90, 90, 1800), np.arange(13).repeat(150)])
def test_angles_are_not_codes(angles):
    position, warnings = clean_codes(angles)
    assert position is None
    assert any("angles" in warning for warning in warnings)


def summarise_co2(mmhg, **given):
    return summarise_found(find(0, co2=tuple(np.resize(mmhg, SECONDS)[::5].tolist()), **given))


@pytest.mark.parametrize(("high_h", "level", "alerts"), [(2.1, 51, 1), (1.9, 60, 0), (8, 50, 0)])
def test_a_child_hypoventilates_over_50_for_over_a_quarter_of_sleep(high_h, level, alerts):
    result = summarise_co2(np.where(high_h > HOURS, level, 44.0))
    assert (result.ahi, result.co2.peak) == (0, level)
    assert [alert.kind for alert in result.alerts] == ["hypoventilation"] * alerts


def test_the_figures_are_of_sleep_with_readings():
    mmhg = np.select([HOURS < 1.5, HOURS < 2, HOURS < 4], [54, 0, 44], 70.0)
    result = summarise_co2(mmhg, stages=staged(0.5))
    assert (result.co2.hours, result.co2.peak) == (3.5, 54)
    assert result.co2.mean == pytest.approx((1.5 * 54 + 2 * 44) / 3.5)
    assert result.co2.percent_over_50 == pytest.approx(100 * 1.5 / 3.5)
    assert summary_row(result)["co2_peak"] == 54
    assert "Peak 54.0 mmHg" in str(result)


def test_a_few_minutes_of_readings_raise_no_alert():
    assert summarise_co2(55.0 * (HOURS < 0.2)).alerts == ()


@pytest.mark.parametrize(("minutes", "level", "alerts"), [(11, 56, 1), (9, 70, 0), (400, 55, 0)])
def test_an_adult_needs_55_for_ten_minutes(minutes, level, alerts):
    assert (
        len(summarise_co2(np.where(minutes > 60 * HOURS, level, 44.0), age_years=40).alerts)
        == alerts
    )


def test_a_reviewer_can_mark_high_readings_unusable_even_in_a_result_from_json(tmp_path):
    summarise_co2(np.where(HOURS < 3, 58, 44.0)).save(tmp_path / "night.json")
    revised = Result.load(tmp_path / "night.json").revise(Corrections(unusable=[(0, 10800)]))
    assert (revised.alerts, revised.co2.peak) == ((), 44)


def clean_co2(values, rate_hz=1.0):
    night = clean(Recording.from_arrays(co2=(values, rate_hz)))
    return night.others["co2"].values if night.others else None, " ".join(night.warnings)


def capnogram(peak=45.0, breath_s=3.0, rate_hz=50, floor=0.0, pointed=False, seconds=1200):
    turn = np.arange(seconds * rate_hz) / rate_hz / breath_s % 1
    square = np.interp(turn, (0, 0.08, 0.55, 0.62, 1), (0, 0.93, 1, 0, 0))
    return floor + (peak - floor) * np.where(pointed, np.sin(np.pi * turn) ** 2, square)


@pytest.mark.parametrize(("breath_s", "rate_hz"), [(1.2, 100), (3, 50), (6, 10)])
@pytest.mark.parametrize("per_mmhg", [1, 0.1333])
def test_a_capnogram_gives_each_breaths_end_tidal_value(breath_s, rate_hz, per_mmhg):
    mmhg, said = clean_co2(per_mmhg * capnogram(52, breath_s, rate_hz), rate_hz)
    assert mmhg == pytest.approx(52, abs=0.5)
    assert ("kPa" in said) == (per_mmhg < 1)


def test_breaths_with_no_plateau_are_left_out_and_said():
    mmhg, said = clean_co2(capnogram(pointed=np.arange(60000) < 15000), 50)
    assert np.isnan(mmhg[:298]).all()
    assert np.isfinite(mmhg[305:]).all()
    assert "5 min of breaths with no plateau" in said


def test_a_capnogram_that_does_not_return_to_zero_is_left_out():
    mmhg, said = clean_co2(capnogram(58, floor=np.repeat([5.0, 12], 30000)), 50)
    assert np.isfinite(mmhg[:590]).all()
    assert np.isnan(mmhg[610:]).all()
    assert "calibration drift" in said


def test_no_reading_is_held_through_an_apnea():
    values = capnogram()
    values[15000:17000] = 0
    assert np.isnan(clean_co2(values, 50)[0][312:338]).all()


def test_readings_lose_their_codes_their_spikes_and_their_sudden_falls():
    values = BREATHING_CO2.copy()
    values[3000:3600], values[5000:5100], values[7000:7005], values[9000:12000:3] = 0, 127, 80, 28
    values[14000:14600] = 12
    mmhg, said = clean_co2(values)
    assert (np.nanmin(mmhg), np.nanmax(mmhg)) == (40, 46)
    assert "17 min of sudden" in said


def test_readings_in_another_unit_are_not_used():
    mmhg, said = clean_co2(BREATHING_CO2 / 100)
    assert mmhg is None
    assert "neither mmHg nor kPa" in said


def test_drift_raises_no_alert_and_is_not_passed_over_in_silence(oximeter):
    mmhg, said = clean_co2(BREATHING_CO2 + 2.5 * HOURS)
    assert np.nanmax(mmhg) < 50
    assert "calibration drift" in said
    result = analyze_with(oximeter, "co2", BREATHING_CO2 + 2.5 * HOURS)
    assert "hypoventilation" in result.not_excluded
    assert [w.values["hides_alert"] for w in result.warnings if w.code == "co2_left_out"] == [True]


@pytest.mark.parametrize(
    ("level", "minutes", "is_kept"), [(42, 50, True), (42, 70, False), (56, 70, True)]
)
def test_a_reassuring_reading_that_holds_for_an_hour_is_frozen(level, minutes, is_kept):
    values = level + np.sin(np.arange(SECONDS) / 300).round(1)
    values[7200 : 7200 + 60 * minutes] = level
    assert np.isfinite(clean_co2(values)[0][8000]) == is_kept


@pytest.mark.parametrize(("level", "is_kept"), [(26, False), (29, True)])
def test_a_reading_far_under_that_of_normal_blood_is_diluted(level, is_kept):
    assert (clean_co2(capnogram(level), 50)[0] is not None) == is_kept


@pytest.mark.parametrize(("swing", "is_kept"), [(0.5, True), (3, False)])
def test_a_ripple_at_the_pace_of_breathing_is_a_damped_capnogram(swing, is_kept):
    values = 33 + swing * np.sin(2 * np.pi * np.arange(30000) / 25 / 2.5)
    assert (clean_co2(values, 25)[0] is not None) == is_kept


def test_readings_that_step_at_each_breath_are_no_ripple():
    values = np.random.default_rng(0).normal(44, 1.5, 800).round().repeat(40)
    assert np.isfinite(clean_co2(values, 25)[0]).mean() > 0.99


@pytest.mark.parametrize(("share", "mean"), [(0.01, 60), (0.05, 40)])
def test_a_few_readings_in_mmhg_show_that_the_low_ones_are_not_kpa(share, mean):
    values = np.where(8 * share > HOURS, 40, 8) + np.sin(np.arange(SECONDS) / 300) / 10
    assert np.nanmean(clean_co2(values)[0]) == pytest.approx(mean, abs=0.5)


@pytest.mark.parametrize(
    "rise", [0.5 * HOURS, 14 * (HOURS > 4), 12 * (HOURS % 1.5 > 0.9), 14 * np.minimum(HOURS, 1)]
)
def test_a_sleepers_own_rise_is_no_drift(rise):
    assert "drift" not in clean_co2(BREATHING_CO2 + rise)[1]
