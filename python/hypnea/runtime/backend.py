"""What the pipeline needs from an inference engine."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

from hypnea.arrays import Floats

if TYPE_CHECKING:
    from hypnea.runtime.bundle import Bundle

Tensors = Mapping[str, Floats]


class Session(Protocol):
    """One graph, ready to run from any number of threads."""

    def run(self, chunks: Iterable[Tensors], outputs: Sequence[str]) -> Iterator[Tensors]:
        """Yield the named outputs of each chunk, in order, drawing chunks only as needed.

        Tensors are float32, and only their first axis varies, from 1 to the bundle's `max_batch`.
        """


class Backend(Protocol):
    """An inference engine, which runs the graphs of bundles."""

    @property
    def name(self) -> str:
        """The engine in use: "cpu", "cuda" or "tensorrt"."""

    @property
    def passed_over(self) -> Mapping[str, str]:
        """Each backend that "auto" could not use, and why."""

    def load(self, bundle: "Bundle", graph: str) -> Session:
        """Return the session of one of the bundle's graphs, made at the first call."""

    def close(self) -> None:
        """Free everything."""
