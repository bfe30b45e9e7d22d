"""A result's review in words: whether anyone has looked, and what they changed."""

from hypnea.messages import count_nouns
from hypnea.report import formats, names
from hypnea.result import Change, Result, Signature
from hypnea.result_parts import Event

NOT_REVIEWED = "Scored automatically. Nobody has reviewed this scoring."


def state_review(result: Result) -> str:
    revision = result.revision
    if revision is None:
        return NOT_REVIEWED
    made = count_nouns(len(revision.changes), "change") if revision.changes else "no changes"
    rounds = dict.fromkeys(map(_state_signature, revision.signatures))
    signed = f" {', then '.join(rounds)}" if rounds else ""
    if not result.reviewed:
        left = len(result.review)
        return (
            f"The review is not finished: {count_nouns(left, 'item')} of {left + revision.decided} "
            f"still to decide. Revised{signed}, with {made}."
        )
    if revision.decided:
        return f"Reviewed{signed}, with {count_nouns(revision.decided, 'item')} decided and {made}."
    return f"Reviewed{signed}, with {made}."


def _state_signature(signature: Signature) -> str:
    when = f" ({signature.reviewed_at})" if signature.reviewed_at else ""
    return f"by {signature.reviewer or 'someone who gave no name'}{when}"


def state_automatic(result: Result) -> str:
    """The figures that a revised result began with."""
    if result.revision is None:
        return ""
    then = result.revision.automatic
    figures = ["no AHI" if then.ahi is None else f"AHI {formats.state_index(then.ahi)} /h"]
    if then.severity is not None:
        figures.append(f"severity {then.severity}")
    if then.obstructive is not None:
        figures.append(f"obstructive AHI {formats.state_index(then.obstructive.ahi)} /h")
    if then.oximetry is not None:
        figures.append(f"ODI3 {then.oximetry.odi3:.1f} /h")
    figures += [f"alert: {names.name_alert(alert.kind).lower()}" for alert in then.alerts]
    return f"Before the review, the automatic scoring gave {', '.join(figures)}."


def state_change(change: Change, result: Result) -> str:
    before, after = change.before, change.after
    if before and after:
        text = f"{change.action.capitalize()}: {_name(after)}, was {_name(before)}"
        if change.action == "moved":
            text += f" at {formats.state_time(result, before.onset)}"
        return text
    if event := before or after:
        return f"{change.action.capitalize()}: {_name(event)}"
    return f"Marked {change.action}: {formats.state_length(change.duration)}"


def _name(event: Event) -> str:
    return f"{names.EVENT_STYLES[event.kind].name.lower()} of {event.duration:.0f} s"
