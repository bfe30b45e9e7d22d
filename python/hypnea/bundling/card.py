"""The model card inside a bundle, written from its manifest."""

from hypnea.detection.calibration_wording import NOT_A_DEVICE
from hypnea.runtime import Manifest


def write_card(manifest: Manifest) -> str:
    training = manifest.training
    lines = [f"# {manifest.name}", "", f"{manifest.evidence} {NOT_A_DEVICE}", ""]
    lines += ["## Training", "", f"- Recipe: `{manifest.recipe}`, as in recipe.toml."]
    if "steps" in training:
        lines.append(f"- {training['steps']} steps from {training['started_from']} weights.")
    for split, title in (("nights", "Trained"), ("calibration_nights", "Calibrated")):
        if counts := training.get(split):
            listed = ", ".join(f"{count} from {source}" for source, count in counts.items())
            lines.append(f"- {title} on these nights: {listed}.")
    for measure, (low, high) in training.get("ranges", {}).items():
        lines.append(
            f"- `{measure}` lay between {low:g} and {high:g} on 98% of the training nights."
        )
    for origin, subjects in manifest.figures.items():
        lines += ["", f"## Figures on {origin} nights", "", "| Subject | Figures |", "|---|---|"]
        for subject, values in subjects.items():
            listed = ", ".join(
                f"{name.replace('_', ' ')} {value:g}" for name, value in values.items()
            )
            lines.append(f"| {subject} | {listed} |")
    if manifest.figures:
        lines += [
            "",
            "The weights never saw these nights. Unless a figure is out of fold, the calibration "
            "was fitted to them; `hypnea evaluate` gives independent figures.",
        ]
    return "\n".join(lines) + "\n"
