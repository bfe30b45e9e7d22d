"""A recipe: how one model's inputs are cut, its network built and its weights fitted."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hypnea.errors import InputError
from hypnea.model_names import AIRFLOW_AHI, EVENTS, STAGING

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

BUILT_IN = Path(__file__).parent / "recipes"
# Any other setting has a default, so that the recipe of an older bundle stays valid.
NEEDED_SETTINGS = {
    AIRFLOW_AHI: ("rate_hz",),
    EVENTS: ("rate_hz", "spo2_hz"),
    STAGING: ("step_s",),
}


@dataclass(frozen=True)
class FitOptions:
    """Training lasts `steps` batches, or `epochs` passes over the training nights.

    schedule: "cosine" decays the rate to zero. "plateau" halves it after 10
        epochs without gain, stops after 30, and keeps the best weights.
    micro_batch: the most windows to hold at once. Fewer are held if memory calls for it.
    withhold: for an input, the share of windows in which it is left out.
    huber_delta: regress the count of events with a Huber loss, in place of a Poisson loss.
    pretraining: `epochs`, `learning_rate` and `freeze`, to fit the CNN to segment counts first.
    """

    batch: int
    learning_rate: float
    steps: int | None = None
    epochs: int = 1
    micro_batch: int | None = None
    schedule: str = "cosine"
    weight_decay: float = 0.0
    l1_penalty: float = 0.0
    huber_delta: float | None = None
    withhold: Mapping[str, float] = field(default_factory=dict)
    pretraining: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("batch", "learning_rate", "steps", "epochs", "micro_batch"):
            value = getattr(self, name)
            if value is not None and not value > 0:
                raise ValueError(f"{name} must be above 0, not {value}")
        if self.schedule not in ("cosine", "plateau"):
            raise ValueError(f"schedule must be cosine or plateau, not {self.schedule!r}")


@dataclass(frozen=True)
class Recipe:
    """`settings` go into the manifest; `public` says how to mix public and simulated nights.

    Every model's `settings` have:

    window_s, margin_s: a window's length, and the part at each end that serves only as context.
    max_batch: the most windows in one run.

    The others belong to some of the models:

    rate_hz, spo2_hz (airflow_ahi, events): the rate of the breathing inputs, and of SpO2 and pulse.
    envelopes, as_published (airflow_ahi, events): read the breaths' sizes, or the paper's inputs.
    step_s (staging): the seconds in one step of the inputs.
    local (spo2_ahi), features = 2 (ecg_ahi, staging): read the shipped network's features, and
        not the paper's.
    haze_per_h (spo2_ahi), background_per_h (ecg_ahi): the rate that is taken off the count.
    least_adult_likelihood (spo2_ahi): an adult's event that is less likely is counted, not listed.
    support_vector_regression (spo2_ahi): correct the bias with the paper's regression.
    majority_vote (staging): give an epoch the stage of most of its seconds.
    without_pulse (staging): stage from SpO2 alone.
    explains_winners (staging): explain only the likeliest stage.
    """

    model: str
    name: str
    text: str
    settings: Mapping[str, Any]
    network: Mapping[str, Any]
    fit: FitOptions
    public: Mapping[str, Any] | None


def load_recipe(model: str, name_or_path: str = "shipped") -> Recipe:
    """Load "shipped", "published" or a TOML file."""
    built_in = BUILT_IN / f"{model}.{name_or_path}.toml"
    path = built_in if built_in.is_file() else Path(name_or_path)
    try:
        text = path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(
            f"There is no recipe {name_or_path!r} for {model}: "
            "give shipped, published or a TOML file."
        ) from error
    return parse_recipe(model, name_or_path if path == built_in else path.stem, text)


def parse_recipe(model: str, name: str, text: str) -> Recipe:
    try:
        table = tomllib.loads(text)
        fit = FitOptions(**table["fit"])
        settings = table["settings"]
        for key in ("window_s", "max_batch", *NEEDED_SETTINGS.get(model, ())):
            if not settings.get(key, 0) > 0:
                raise ValueError(f"[settings] needs {key}, above 0")
        if not 0 <= 2 * settings["margin_s"] < settings["window_s"]:
            raise ValueError("margin_s must be under half of window_s")
        return Recipe(model, name, text, settings, table["network"], fit, table.get("public"))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"Recipe {name!r} is not valid ({error}): start from a bundle's recipe.toml."
        ) from error
