"""Which scoring rules can have no effect on a night, so that none is ignored in silence."""

from dataclasses import asdict, replace

from hypnea.messages import Message
from hypnea.night import Night, find_age_group
from hypnea.recording import BELT_ROLES, FLOW_ROLES
from hypnea.rules.criteria import DEFAULT_RULES, ScoringRules
from hypnea.rules.scoring import has_breathing

BREATHING, FLOW, BELT, SPO2 = "airflow or belts", "airflow", "a belt", "SpO2"
PRESSURE, TEENAGER = "nasal pressure", "an age from that one to 18"
INFANT, OLDER = "an age under 1 year", "an age of 1 year or more"
CHILD, ADULT = "a child's rules", "an adult's rules"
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
NETWORKS_KEEP_THEIRS = Message(
    "networks_keep_standard_rules",
    "The networks learnt the standard rules and keep to them: their AHIs, and the events that "
    "they list where there is no airflow, do not follow the rules that were given.",
)


def keep_applicable(rules: ScoringRules, night: Night) -> tuple[ScoringRules, tuple[Message, ...]]:
    """Return the rules with those that cannot apply at their defaults, and a warning for each."""
    if rules == DEFAULT_RULES:
        return rules, ()
    group = find_age_group(night.age_years, rules.adult_from_years)
    is_there = {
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
    warnings = []
    for name, value in asdict(rules).items():
        default = getattr(DEFAULT_RULES, name)
        lacking = next((need for need in NEEDS[name] if not is_there[need]), None)
        if lacking and value != default:
            rules = replace(rules, **{name: default})
            warnings.append(
                Message(
                    "rule_not_used",
                    f"The scoring rule {name}={value:g} does not apply to this night, and was not "
                    f"used: it needs {lacking}.",
                    rule=name,
                    value=value,
                )
            )
    if not rules.are_standard:
        warnings.append(NETWORKS_KEEP_THEIRS)
    return rules, tuple(warnings)
