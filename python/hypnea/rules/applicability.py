"""Which scoring rules can have no effect on a night, so that none is ignored in silence."""

from dataclasses import asdict, replace

from hypnea.messages import Message
from hypnea.night import Night, find_age_group
from hypnea.recording import BELT_ROLES, FLOW_ROLES
from hypnea.rules import wording
from hypnea.rules.criteria import DEFAULT_RULES, ScoringRules
from hypnea.rules.scoring import has_breathing

# What a rule can need of a night, in the words that the warning uses.
BREATHING = "airflow or belts"
FLOW = "airflow"
BELT = "a belt"
SPO2 = "SpO2"
PRESSURE = "nasal pressure"
TEENAGER = "an age from that one to 18"
INFANT = "an age under 1 year"
OLDER = "an age of 1 year or more"
CHILD = "a child's rules"
ADULT = "an adult's rules"
# What each field of `ScoringRules` needs.
NEEDS = {
    "apnea_fall": (BREATHING,),
    "hypopnea_fall": (BREATHING, SPO2),
    "effort_fall": (BREATHING, BELT),
    "shortest_breaths": (BREATHING, CHILD),
    "adult_shortest_s": (BREATHING, ADULT),
    "central_alone_s": (BREATHING,),
    "longest_hypopnea_s": (BREATHING, SPO2),
    "desaturation": (BREATHING, SPO2),
    "desaturation_lag_s": (BREATHING, SPO2),
    "baseline_s": (BREATHING,),
    "pressure_exponent": (BREATHING, PRESSURE),
    "least_confidence": (BREATHING,),
    "periodic_pause_s": (BREATHING, FLOW, BELT),
    "periodic_gap_s": (BREATHING, FLOW, BELT),
    "periodic_pauses": (BREATHING, FLOW, BELT),
    "adult_from_years": (TEENAGER,),
    "hypoxemia_below": (SPO2,),
    "hypoxemia_share": (SPO2,),
    "low_baseline": (SPO2,),
    "deep_desaturation_below": (SPO2,),
    "repeated_desaturation_below": (SPO2,),
    "long_apnea_s": (BREATHING, OLDER),
    "infant_long_apnea_s": (BREATHING, INFANT),
    "central_per_hour": (BREATHING, BELT, OLDER),
    "infant_central_per_hour": (BREATHING, BELT, INFANT),
    "central_share": (BREATHING, BELT),
}


def keep_applicable(rules: ScoringRules, night: Night) -> tuple[ScoringRules, tuple[Message, ...]]:
    """Return the rules with those that cannot apply at their defaults, and a warning for each."""
    if rules == DEFAULT_RULES:
        return rules, ()
    is_met = _check_needs(night, rules)
    warnings = []
    for name, value in asdict(rules).items():
        default = getattr(DEFAULT_RULES, name)
        unmet = [need for need in NEEDS[name] if not is_met[need]]
        if unmet and value != default:
            rules = replace(rules, **{name: default})
            warnings.append(wording.rule_not_used(name, value, unmet[0]))
    if not rules.are_standard:
        warnings.append(wording.NETWORKS_KEEP_STANDARD_RULES)
    return rules, tuple(warnings)


def _check_needs(night: Night, rules: ScoringRules) -> dict[str, bool]:
    group = find_age_group(night.age_years, rules.adult_from_years)
    return {
        BREATHING: has_breathing(night),
        FLOW: any(role in night.breathing for role in FLOW_ROLES),
        BELT: any(role in night.breathing for role in BELT_ROLES),
        SPO2: night.spo2 is not None,
        PRESSURE: "nasal_pressure" in night.breathing,
        TEENAGER: group != find_age_group(night.age_years),
        INFANT: group == "infant",
        OLDER: group != "infant",
        CHILD: group != "adult",
        ADULT: group == "adult",
    }
