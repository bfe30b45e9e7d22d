"""What a result says of its calibration. `calibrating.py` decides when."""

from collections.abc import Sequence

from hypnea.messages import Message, join_words

NOT_A_DEVICE = "hypnea is not a certified medical device."
NOT_CALIBRATED = (
    "The interval is based on published errors in children and on tests in adults, and has not "
    "been calibrated on nights like this one."
)
REVIEWED_WITHOUT_AIRFLOW = (
    "Their references included reviews made without airflow, so the interval's upper side was not "
    "narrowed."
)
REHEARSAL = Message(
    "calibration_rehearsal",
    "The calibration is a rehearsal on made-up nights. Do not use this result for a patient.",
)
SETUP_NAMES = {"rules": "scoring rules", "signals": "signals", "staging": "staging weights"}


def calibrated_on(real_nights: int) -> str:
    return f"The interval and confidence were calibrated on {real_nights} real nights."


def not_applied(differences: Sequence[str]) -> Message:
    names = join_words([SETUP_NAMES[part] for part in differences])
    return Message(
        "calibration_not_applied",
        f"A calibration was made with other {names}, so it was not used.",
        differences=differences,
    )
