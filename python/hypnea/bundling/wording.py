"""What calibration says of nights that it cannot use. The modules beside this one decide when."""

from collections.abc import Sequence

from hypnea.messages import count_nouns, join_words

# Why one night is skipped.
SIMULATED = (
    "It is simulated, and only real nights can show real errors. To try the command on it, add "
    "--rehearse."
)
UNREVIEWED_SCORING = "Its scoring is hypnea's own, and nobody has reviewed it to the end."
UNREVIEWED_RESULT = "It is hypnea's own result, and nobody has reviewed it to the end."
NO_REFERENCE = "It has no reference AHI, or no signal that gives an AHI."
NO_AHI = "It has no AHI."
NO_OBSTRUCTIVE_AHI = "It has no obstructive AHI."
OTHER_MODELS = (
    "It was scored with other models or rules: put its recording in the cohort, with the "
    "reviewed scoring exported as .xml."
)


def same_night(name: str) -> str:
    return f"It is the same night as {name}."


def other_signals(group: str, commonest: Sequence[str], others: int) -> str:
    return (
        f"Most nights of the group '{group}' have {join_words(commonest)}. "
        f"It does without the {others} that differ: --roles can make them alike."
    )


def too_small(nights: int, subjects: int, needed_nights: int, needed_subjects: int) -> str:
    return (
        f"The cohort is too small: it has {count_nouns(nights, 'such night')} "
        f"of {count_nouns(subjects, 'subject')}, and needs {needed_nights} nights "
        f"of at least {needed_subjects}."
    )


def repeats_hypnea(close: int, nights: int) -> str:
    return (
        f"On {close} of {nights} nights the reference is nearly or exactly hypnea's own "
        "AHI. Two scorers would differ more, so it cannot show hypnea's errors. Give AHIs or "
        "scorings that were made without hypnea."
    )


def too_alike(low: float, high: float, *, is_one_band: bool) -> str:
    in_one_band = ", and all are in one band" if is_one_band else ""
    return (
        f"The nights are too alike: four in five have an AHI from {low:.1f} to {high:.1f}"
        f"{in_one_band}. Add milder or more severe ones."
    )
