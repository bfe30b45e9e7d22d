"""The warnings about which channel was used for a role."""

from hypnea.io.channels.candidates import Candidate
from hypnea.io.text import quote
from hypnea.messages import Message


def not_used(candidate: Candidate, cause: str, reason: str) -> Message:
    return Message(
        "channel_not_used",
        f"The channel {quote(candidate.label)} {reason}, and was not used.",
        label=candidate.label,
        role=candidate.role,
        cause=cause,
    )


def taken_by_content(candidate: Candidate) -> Message:
    return Message(
        "channel_by_content",
        f"The channel {quote(candidate.label)} was taken for {candidate.role} from its content.",
        label=candidate.label,
        role=candidate.role,
    )


def airflow_not_from_sensor(candidate: Candidate) -> Message:
    return Message(
        "airflow_not_from_sensor",
        f"Airflow was taken from {quote(candidate.label)}, which comes from a PAP machine or from "
        "the belts, for want of an airflow sensor: events may be missed or mistyped.",
        label=candidate.label,
    )


def ecg_from_one_electrode(candidate: Candidate) -> Message:
    return Message(
        "ecg_from_one_electrode",
        f"The ECG was taken from {quote(candidate.label)} alone, as if it were a lead.",
        label=candidate.label,
    )


def spo2_sampled_slowly(candidate: Candidate) -> Message:
    step_s = 1 / candidate.rate
    return Message(
        "spo2_sampled_slowly",
        f"SpO2 was sampled only every {step_s:.3g} s, so brief dips are missed.",
        step_s=step_s,
    )
