"""A result's review in words: whether anyone has looked, and what they changed."""

from hypnea.messages import count_nouns
from hypnea.report import wording
from hypnea.result import Change, Result, Signature
from hypnea.result_parts import Event

NOT_REVIEWED = "Scored automatically. Nobody has reviewed this scoring."


def state_review(result: Result) -> str:
    if (revision := result.revision) is None:
        return NOT_REVIEWED
    changes, left = len(revision.changes), len(result.review)
    made = count_nouns(changes, "change") if changes else "no changes"
    rounds = dict.fromkeys(map(_state_signature, revision.signatures))
    signed = f" {', then '.join(rounds)}" if rounds else ""
    if result.reviewed:
        decided = (
            f"{count_nouns(revision.decided, 'item')} decided and " if revision.decided else ""
        )
        return f"Reviewed{signed}, with {decided}{made}."
    return (
        f"The review is not finished: {count_nouns(left, 'item')} of {left + revision.decided} "
        f"still to decide. Revised{signed}, with {made}."
    )


def _state_signature(signature: Signature) -> str:
    when = f" ({signature.reviewed_at})" if signature.reviewed_at else ""
    return f"by {signature.reviewer or 'someone who gave no name'}{when}"


def state_automatic(result: Result) -> str:
    """The figures that a revised result began with."""
    if result.revision is None:
        return ""
    then = result.revision.automatic
    figures = ["no AHI" if then.ahi is None else f"AHI {wording.state_index(then.ahi)} /h"]
    if then.severity is not None:
        figures.append(f"severity {then.severity}")
    if then.obstructive is not None:
        figures.append(f"obstructive AHI {wording.state_index(then.obstructive.ahi)} /h")
    if then.oximetry is not None:
        figures.append(f"ODI3 {then.oximetry.odi3:.1f} /h")
    figures += [f"alert: {wording.name_alert(alert.kind).lower()}" for alert in then.alerts]
    return f"Before the review, the automatic scoring gave {', '.join(figures)}."


def state_change(change: Change, result: Result) -> str:
    before, after = change.before, change.after
    if before and after:
        moved = (
            f" at {wording.state_time(result, before.onset)}" if change.action == "moved" else ""
        )
        return f"{change.action.capitalize()}: {_name(after)}, was {_name(before)}{moved}"
    if event := before or after:
        return f"{change.action.capitalize()}: {_name(event)}"
    return f"Marked {change.action}: {wording.state_length(change.duration)}"


def _name(event: Event) -> str:
    return f"{wording.EVENT_STYLES[event.kind][0].lower()} of {event.duration:.0f} s"
